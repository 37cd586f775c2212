"""Polygons whose outlines jump from 180° to −180° and back."""

import numpy as np
import shapely


def unwrap_rings(parts: np.ndarray, turn: float, least: float = 5 / 6) -> tuple[np.ndarray, np.ndarray]:
    """Polygons with continuous longitudes, and which of them had to be changed.

    A ring crosses where it jumps by over `least` turns, short of the full width of a box round the world.
    """
    west, _, east, _ = shapely.bounds(parts).T
    parts, changed = parts.copy(), np.zeros(len(parts), bool)
    for index in np.flatnonzero(east - west > least * turn):
        rings: list[np.ndarray] = []
        for ring in shapely.get_rings(parts[index]):
            points = shapely.get_coordinates(ring)
            step = np.diff(points[:, 0])
            jumps = np.where((abs(step) > least * turn) & (abs(step) != turn), -np.sign(step), 0)
            if jumps.sum() == 0:  # Otherwise the ring circles a pole, and the plane is all there is to go by.
                points[1:, 0] += turn * np.cumsum(jumps)
                changed[index] |= jumps.any()
            if rings and changed[index]:
                points[:, 0] += turn * round((rings[0][:, 0].mean() - points[:, 0].mean()) / turn)
            rings.append(points)
        if changed[index]:
            parts[index] = shapely.Polygon(rings[0], rings[1:])
    return parts, changed
