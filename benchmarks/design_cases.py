"""Masks, shots and loops for the design's benchmarks, and the plain NumPy code that it is timed against."""

import geopandas as gpd
import numpy as np
import pandas as pd
from cases import CRS, NORTH, PIXEL, WEST, texture, write
from harness import DATA


def mask_array(side=4096):
    """Patchy forest on about two thirds of a square, as uint8. A side over 4096 repeats a periodic texture."""
    tile = (texture(min(side, 4096), 1) > -0.4).astype(np.uint8)
    return np.tile(tile, (-(-side // len(tile)),) * 2)[:side, :side]


def mask_file(side=16384):
    """The same as a deflate GeoTIFF in 512² tiles."""
    if not (path := DATA / f"design-mask-{side}.tif").exists():
        write(path, mask_array(side))
    return path


def track_pixels(side, count, seed=0, spacing=2.0):
    """Fractional (row, column) of `count` shots, `spacing` pixels apart on random slanted tracks, and their track."""
    rng, parts, total = np.random.default_rng(seed), [], 0
    while total < count:
        slope = rng.choice([-1, 1]) * rng.uniform(0.4, 0.6)
        rows = np.arange(rng.uniform(0, spacing), side, spacing / np.hypot(1, slope))
        columns = rng.uniform(-0.3, 1.3) * side + slope * (rows - side / 2)
        inside = (columns >= 0) & (columns < side)
        parts.append((rows[inside], columns[inside], np.full(inside.sum(), len(parts))))
        total += inside.sum()
    return tuple(np.concatenate(values)[:count] for values in zip(*parts, strict=True))


def shots(side=16384, count=10**6, seed=0, geometry=False):
    """Shots on tracks over a mask of that side: a DataFrame with x and y in its CRS, or a GeoDataFrame."""
    rows, columns, track = track_pixels(side, count, seed)
    table = pd.DataFrame({"height": np.random.default_rng(seed).gamma(6, 3, count), "track": track})
    x, y = WEST + columns * PIXEL, NORTH - rows * PIXEL
    return (
        gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(x, y), crs=CRS)
        if geometry
        else table.assign(x=x, y=y)
    )


def healey_loop(seed=0):
    """(positions, n_pixels) of about 102,000 pixels under tracks, on the Hilbert loop of about 1.65 million."""
    import sylvar as sv

    ranks = sv.curve_rank(mask_array(1586)).to_numpy()
    rows, columns, _ = track_pixels(len(ranks), 230_000, seed, spacing=0.75)
    positions = ranks[rows.astype(int), columns.astype(int)]
    positions = positions[positions >= 0]
    return np.sort(pd.unique(positions)[:102_000]), int(ranks.max()) + 1


def national_loop(kind="heavy", n_pixels=10**10, count=10**7, seed=0):
    """(positions, n_pixels), sorted.

    The gaps are "even" (shots at random), "heavy" (Pareto, index 1.5) or "lognormal". "holes" adds 3,000
    long gaps of nearly one length, which is the hardest case known.
    """
    rng = np.random.default_rng(seed)
    draw = {"heavy": lambda: rng.pareto(1.5, count), "lognormal": lambda: rng.lognormal(0, 2, count)}
    steps = draw[kind]() if kind in draw else rng.exponential(1, count)
    if kind == "holes":
        steps[rng.integers(0, count, 3000)] = rng.uniform(900, 1000, 3000)
    ends = np.cumsum(steps)
    return np.arange(count) + (ends / ends[-1] * (n_pixels - count)).astype(np.int64), n_pixels


def numpy_scan(positions, n_pixels):
    """(length, start), by trying each length from the safe bound upward, with all starts at once."""
    positions = np.unique(positions)
    gaps = np.sort(np.diff(positions, append=positions[0] + n_pixels) - 1)
    line = np.concatenate([positions, positions + n_pixels, positions[:1] + 2 * n_pixels])
    room = np.repeat(line, np.diff(line, prepend=-1))[: 2 * n_pixels] - np.arange(2 * n_pixels)
    room = np.minimum(room, 2**31 - 1).astype(np.int32)  # pixels from each one to the next that is occupied
    for length in range(max(gaps[-1] // 3, gaps[-2:][0] // 2 if len(gaps) > 1 else 0, 1), n_pixels + 1):
        count = n_pixels // length
        empty = (room[: 2 * count * length] >= length).reshape(2, count, length)
        # A start in row q takes the first turn's rows from q on, and the second turn's before q.
        after = np.where(empty[0].any(axis=0), count - empty[0, ::-1].argmax(axis=0), 0)
        until = np.where(empty[1].any(axis=0), empty[1].argmax(axis=0), count)
        if (viable := np.flatnonzero(after <= until)).size:
            return length, int((after[viable] * length + viable).min())
    raise AssertionError("one segment of the whole loop is always viable")


def ranks_from_keys(mask, encode):
    """Ranks by a peer's `encode(columns, rows)` of the forest pixels, with a scatter and a cumulative sum."""
    rows, columns = np.nonzero(mask)
    keys = encode(columns, rows)
    forest = np.zeros(max(mask.shape) ** 2, np.uint8)
    forest[keys] = 1
    ranks = np.full(mask.shape, -1, np.int64)
    ranks[rows, columns] = np.cumsum(forest, dtype=np.int64)[keys] - 1
    return ranks
