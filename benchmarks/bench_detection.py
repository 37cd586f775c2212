"""Time and peak memory of tree detection as the canopy height model grows, beside a floor on the same file.

Run: python benchmarks/bench_detection.py [--sides 2500 5000 10000] [--cell 0.5] [--workers 2]

Each size runs in a fresh process on a tiled GeoTIFF of a dense conifer stand. The floor reads each block and
applies one fixed Gaussian filter. Time is linear in area if the CPU seconds per megapixel stay level.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import rasterio
from scipy.ndimage import gaussian_filter

import sylvar as sv

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import stands


def write_canopy(path, side, cell):
    """One simulated stand, mirrored and repeated."""
    patch = stands.canopy("conifer", 200, cell)[0].to_numpy()
    patch = np.pad(patch, (0, len(patch)), "symmetric")
    transform = rasterio.transform.from_origin(stands.WEST, stands.NORTH, cell, cell)
    tiles = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "zstd", "zstd_level": 1}
    with rasterio.open(
        path, "w", "GTiff", side, side, 1, stands.CRS, transform, "float32", np.nan, **tiles
    ) as file:
        for _, window in file.block_windows(1):
            rows, columns = (np.arange(*ends) % len(patch) for ends in window.toranges())
            file.write(patch[np.ix_(rows, columns)], 1, window=window)


def floor(path):
    start = time.process_time()
    with rasterio.open(path) as file:
        for _, window in file.block_windows(1):
            gaussian_filter(file.read(1, window=window), 1.2)
    return time.process_time() - start


def measure(path, workers):
    sv.trees.detect(stands.raster(np.full((8, 8), 10)))  # Loads the kernels.
    cpu, wall = time.process_time(), time.perf_counter()
    with dask.config.set(num_workers=workers):
        trees = sv.trees.detect(path)
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"trees": len(trees), "wall s": wall, "CPU s": cpu, "peak GB": peak / 1e9}


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sides", type=int, nargs="+", default=[2500, 5000, 10_000])
    parser.add_argument("--cell", type=float, default=0.5, choices=[0.25, 0.5, 1, 2])
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    rows = {}
    for side in options.sides:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "canopy.tif")
            apart(write_canopy, path, side, options.cell)
            row = apart(measure, path, options.workers)
            row["CPU s/Mpx"] = row["CPU s"] / (side**2 / 1e6)
            row["× floor"] = row["CPU s"] / apart(floor, path)
        rows[f"{side:,}²"] = row
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())


if __name__ == "__main__":
    main()
