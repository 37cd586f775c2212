"""One job of 10^10 pixels: design from 10^7 shots, prediction, 3,000 zones, every error term and the map test."""

import json

import cases
import pandas as pd
from harness import RESULTS, measure, measure_command
from jobs import job

SIDE = 100_000

if __name__ == "__main__":
    out = RESULTS / "national"
    run = measure_command("run", job(SIDE, 3000, 10**7, maps=False), "--out", out, "--threads", 2)
    floor = sum(measure("ours.decode", str(path), threads=1).cpu for path in (cases.height(), cases.forest()))
    floor *= (SIDE / cases.SIDE) ** 2
    print(json.loads((out / "design.json").read_text()))
    for name in ("estimates", "comparison"):
        table = pd.read_csv(out / f"{name}.csv")
        print(
            f"{name}.csv has {len(table):,} rows:",
            table[table.zone == "(all)"].drop(columns="note").T,
            sep="\n",
        )
    print(f"{run.wall:.0f} s wall, {run.cpu:.0f} s CPU, {run.megabytes:.0f} MB at the peak")
    print(f"{run.cpu / floor:.1f} × the floor of {floor:.0f} s, which is scaled from one copy of each raster")
