"""Coverage of the survey estimators' 95% intervals, by default and as published.

    python benchmarks/validation/survey_coverage.py [--draws 4000] [--data FOLDER]

Samples are drawn from the SAR Handbook's population and, where the reference data are found, from the real
Washington plots, which then stand for a population.
"""

import argparse
import os
from pathlib import Path

import pandas as pd

import sylvar as sv

ESTIMATORS = ["srs", "post_stratified", "model_assisted", "two_phase", "two_auxiliary"]
ANALYSES = {"default": {}, "published": {"variance": "external", "interval": "t", "df": "handbook"}}
DATA = os.environ.get("SYLVAR_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")


def report(title, population, draws, **roles):
    columns = {}
    for name, analysis in ANALYSES.items():
        study = sv.simulate.study(
            population, plots=[25, 50, 100], estimators=ESTIMATORS, draws=draws, **roles, **analysis
        )
        table = study.table.set_index(["estimator", "plots"])
        columns[name] = table["coverage"].unstack().loc[ESTIMATORS]
    print(f"\n{title}: coverage in %, {draws:,} draws, a first phase of 500")
    print(pd.concat(columns, axis=1).round(1).to_string())
    print(f"Monte Carlo error: up to {table['coverage_error'].max():.1f}", *study.notes, sep="\n")


def washington(folder):
    """The plots, with the 5 km cover and its forest mask known everywhere, and local cover as the first phase."""
    rasters = {"cover": folder / "tree_cover_2020_5km.tif", "wooded": folder / "forest_mask_derived.tif"}
    return sv.extract(rasters, folder / "wa_unit_plots.csv", codes=["wooded"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--data", type=Path, default=DATA)
    options = parser.parse_args()
    report("The Handbook's population", None, options.draws)
    folder = options.data / "washington"
    if not folder.is_dir():
        print(f"\nWashington is skipped: {folder} is not there.")
        return
    roles = {"response": "agb_live_mg_ha", "reduced": "cover", "full": "tcc_mean + cover", "strata": "wooded"}
    report("The Washington plots", washington(folder), options.draws, **roles)


if __name__ == "__main__":
    main()
