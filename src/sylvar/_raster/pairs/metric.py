"""Ground distance between nearby pixels, across a window of a grid."""

import math

import numpy as np

from sylvar._grid import Grid, Window, ground_metric
from sylvar._kernels.pairs import metric_at

_NODES = 9
# Towards a pole pixels narrow without limit, and a halo would widen so. Past this latitude they keep its width.
_POLAR = math.radians(85)
_MOST_STRETCH = 12


class LocalMetric:
    """A table of the metric (E, F, G) over a window.

    `pixel` is the longest side of any pixel in metres, and `gradient` the metric's greatest relative change
    from one pixel to the next.
    """

    def __init__(self, grid: Grid, window: Window) -> None:
        self.window = window
        rows = np.linspace(window.top, window.bottom, _NODES) - 0.5
        columns = np.linspace(window.left, window.right, _NODES) - 0.5
        if grid.is_geographic:
            polar = _POLAR / grid.unit
            rows = rows.clip((grid.north - polar) / grid.dy - 0.5, (grid.north + polar) / grid.dy - 0.5)
        nodes = ground_metric(grid, rows[:, None], columns[None, :])
        known = np.isfinite(nodes).all(axis=-1) & (nodes[..., 0] * nodes[..., 2] > nodes[..., 1] ** 2)
        if not known.any():  # The window lies off the Earth, in a corner of a world projection.
            nodes[:] = (grid.dy * grid.unit) ** 2, 0, (grid.dx * grid.unit) ** 2
        elif not known.all():
            nearest = ((np.argwhere(~known)[:, None] - np.argwhere(known)) ** 2).sum(axis=-1).argmin(axis=1)
            nodes[~known] = nodes[known][nearest]
        self.nodes = nodes
        down, shear, across = np.moveaxis(nodes, -1, 0)
        self.pixel = math.sqrt(max(down.max(), across.max()))
        shape = np.stack([np.log(down), shear / np.sqrt(down * across), np.log(across)])
        self.gradient = max(
            float(abs(np.diff(shape, axis=1 + axis)).max()) * (_NODES - 1) / window.shape[axis]
            for axis in (0, 1)
        )
        determinant = down * across - shear**2
        self._per_metre = [
            min(math.sqrt((side / determinant).max()), _MOST_STRETCH / self.pixel) for side in (across, down)
        ]

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """(E, F, G) at each of some pixels, given as rows of (row, column)."""
        return metric_at(self.nodes, (pixels + 0.5 - (self.window.top, self.window.left)) / self.window.shape)

    def lags(self, metres: float, cell: int = 1) -> tuple[int, int]:
        """The most rows and columns, of `cell` pixels each, between two points that lie within `metres`."""
        return int(metres * self._per_metre[0] / cell), int(metres * self._per_metre[1] / cell)
