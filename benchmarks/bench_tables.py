"""Time and peak memory of reading a table of shots, beside pandas.read_csv on the same file.

    python benchmarks/bench_tables.py [ROWS ...]      (default: 1000000 10000000)

Each reader runs in a process of its own, so that its peak memory is its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

READERS = ("pandas.read_csv", "read_coordinates", "read_points")


def write_shots(path, rows):
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, 250_000):
            size = min(250_000, rows - start)
            shots = {
                "shot_number": 91680600300633870 + np.arange(start, start + size),
                "lon": random.uniform(-60, -50, size).round(7),
                "lat": random.uniform(-10, 0, size).round(7),
                "rh98": random.gamma(4, 5, size).round(2),
                "agbd": random.gamma(2, 90, size).round(3),
            }
            pyarrow.csv.write_csv(pa.table(shots), file, pyarrow.csv.WriteOptions(include_header=not start))


def measure(reader, path):
    import pandas as pd

    from sylvar._io.tabular.points import read_coordinates, read_points

    start = time.process_time()
    if reader == "read_coordinates":
        table = read_coordinates(path, columns=["rh98"]).table
    else:
        table = read_points(path) if reader == "read_points" else pd.read_csv(path)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(len(table), seconds, peak)


def main(sizes):
    print(f"{'rows':>11}  {'reader':<17}{'CPU s':>7}{'µs/row':>8}{'÷ pandas':>10}{'peak GB':>9}")
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "shots.csv")
            write_shots(path, rows)
            floor = None
            for reader in READERS:
                output = subprocess.check_output([sys.executable, __file__, reader, str(path)], text=True)
                count, seconds, peak = map(float, output.split())
                assert count == rows
                floor = floor or seconds
                print(
                    f"{rows:>11,}  {reader:<17}{seconds:>7.2f}{1e6 * seconds / rows:>8.2f}"
                    f"{seconds / floor:>10.2f}{peak / 1e9:>9.2f}"
                )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in READERS:
        measure(*sys.argv[1:])
    else:
        main([int(size) for size in sys.argv[1:]] or [10**6, 10**7])
