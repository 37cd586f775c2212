"""Coverage of the default 95% intervals for one area among several, and for clusters.

    python benchmarks/validation/area_coverage.py [--draws 1000]

The Handbook's population is cut into four strips, whose biomass is scaled so that no one model fits them all.
"""

import argparse

import numpy as np
import pandas as pd

import sylvar as sv

FORMULA, FULL = "biomass ~ sar", "biomass ~ sar + lidar"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    units = sv.simulate.population().to_dataframe().reset_index(drop=True)
    units["strip"] = units.index * 4 // len(units)
    units["biomass"] *= np.array([0.7, 0.9, 1.1, 1.3])[units["strip"]]
    truth, means = units.groupby("strip")["biomass"].mean(), units.groupby("strip")[["sar"]].mean()
    # A tract holds 2 to 6 cells of similar biomass, which is what makes clusters matter.
    random = np.random.default_rng(0)
    similar = units.iloc[np.argsort(units["biomass"].rank() + random.normal(0, 5000, len(units)))]
    starts = np.append(0, np.cumsum(random.integers(2, 7, len(units))))
    tracts = np.split(np.arange(len(units)), starts[(starts > 0) & (starts < len(units))])

    hits = []
    for _ in range(draws):
        plots = units.sample(100, replace=True, random_state=random)
        for method in ("residual", "extended", "synthetic", "eblup"):
            found = sv.estimate.small_area(FORMULA, plots, means, "strip", method=method)
            hits += [(f"{method}, about 25 plots an area", found[name], mean) for name, mean in truth.items()]
        zero = units.sample(2000, replace=True, random_state=random)
        phases = {"first_phase": zero.iloc[:400], "reduced_formula": FORMULA}
        for name, known in (("two auxiliaries", means), ("three phases", zero)):
            for method in ("residual", "extended"):
                found = sv.estimate.small_area(
                    FULL, zero.iloc[:100], known, "strip", method=method, three_phase=known is zero, **phases
                )
                hits += [(f"{method}, {name}", found[area], mean) for area, mean in truth.items()]
        chosen = [tracts[place] for place in random.integers(len(tracts), size=40)]
        plots = similar.iloc[np.concatenate(chosen)].assign(
            tract=np.repeat(range(40), list(map(len, chosen)))
        )
        for name, cluster in (("40 clusters", "tract"), ("40 clusters, taken as single plots", None)):
            found = sv.estimate.model_assisted(FORMULA, plots, {"sar": units["sar"].mean()}, cluster=cluster)
            hits.append((f"model_assisted, {name}", found, units["biomass"].mean()))
    rows = [(name, 100.0 * (each.interval()[0] <= mean <= each.interval()[1])) for name, each, mean in hits]
    table = pd.DataFrame(rows, columns=["estimator", "hit"]).groupby("estimator", sort=False)["hit"]
    print(table.agg(coverage="mean", error="sem").round(1).to_string())


if __name__ == "__main__":
    main()
