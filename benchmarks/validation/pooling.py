"""Coverage of 95% intervals for the mean difference over sites, some of which share a model.

Run as ``python benchmarks/validation/pooling.py [runs]``.
"""

import json
import sys

import numpy as np
import pandas as pd

import sylvar as sv

SITES = (3, 5, 10, 20)
# The SD between sites, and the size of the error that they share. Their own standard errors are 0.5 to 3.
CASES = [(0, 0), (1, 0), (2, 0), (6, 0), (0, 3), (2, 1), (2, 3), (6, 3)]


def comparison(random, sites, between, shared):
    """A table like that of `compare`, for a true mean difference of 0."""
    own = np.exp(random.uniform(np.log(0.5), np.log(3), sites))
    loadings = shared * np.column_stack([random.uniform(0.7, 1.3, sites), random.normal(0, 0.5, sites)])
    difference = (
        between * random.normal(size=sites) + random.normal(0, own) + loadings @ random.normal(size=2)
    )
    # The sites' variances are estimates too, here from 50 cells and from 50 plots.
    own = own * np.sqrt(random.chisquare(50, sites) / 50)
    loadings = loadings * np.sqrt(random.chisquare(50) / 50)
    parameter, zones = (loadings**2).sum(axis=1), [str(site) for site in range(sites)]
    table = pd.DataFrame(
        {
            "zone": zones,
            "difference": difference,
            "se": np.sqrt(own**2 + parameter),
            "var_parameter": parameter,
        }
    )
    by_zone = dict(zip(zones, loadings.tolist(), strict=True))
    table.attrs["loadings"] = json.dumps({"components": ["model:0", "model:1"], "zones": by_zone})
    return table


def coverage(sites, between, shared, runs):
    random = np.random.default_rng([sites, between, shared])
    limits = np.array([sv.pool(comparison(random, sites, between, shared)).interval() for _ in range(runs)])
    return 100 * np.mean((limits[:, 0] <= 0) & (limits[:, 1] >= 0))


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    print(f"coverage %, {runs} runs a cell\nbetween  shared" + "".join(f"{f'{k} sites':>10}" for k in SITES))
    for between, shared in CASES:
        print(
            f"{between:7}{shared:8}" + "".join(f"{coverage(k, between, shared, runs):10.1f}" for k in SITES),
            flush=True,
        )
