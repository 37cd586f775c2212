"""REML fit of log(agb) ~ sqrt(h) with a δ for each of 12 groups and exponential correlation, beside R's nlme.

Run: python benchmarks/bench_gls.py [--trees 1955] [--skip-nlme] [--table wef_trees.csv]

nlme takes minutes on all 1,955 trees. It is given a start, and sylvar is not. Times are CPU seconds.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pandas as pd

import sylvar as sv

DATA = Path(os.environ.get("SYLVAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
NLME = """
library(nlme)
trees <- read.csv(commandArgs(TRUE)[1])
spent <- system.time(fit <- gls(
    log(agb) ~ sqrt(h), trees, method = "REML", weights = varPower(form = ~ sqrt(h) | block),
    correlation = corExp(c(20, 0.7), form = ~ x + y | block, nugget = TRUE),
    control = glsControl(apVar = FALSE, msMaxIter = 500)))
cat(format(c(spent[1] + spent[2], fit$logLik, coef(fit$modelStruct$corStruct, FALSE)), digits = 12))
"""


def run_sylvar(trees):
    times = []
    for _ in range(3):
        start = time.process_time()
        fit = sv.fit_gls("log(agb) ~ sqrt(h)", trees, "sqrt(h)", "block", ("x", "y"), "block")
        times.append(time.process_time() - start)
    return sorted(times)[1], fit.loglik, fit.decay, fit.nugget


def run_nlme(trees):
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "trees.csv"), Path(folder, "fit.R")
        trees.to_csv(table, index=False)
        script.write_text(NLME)
        done = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"nlme failed; use --skip-nlme to go without it.\n{done.stderr}")
    return tuple(map(float, done.stdout.split()))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trees", type=int, default=1955)
    parser.add_argument("--skip-nlme", action="store_true")
    parser.add_argument(
        "--table", type=Path, default=DATA / "tables" / "wef_trees.csv", help="spBayes' WEF stem map"
    )
    options = parser.parse_args()
    if not options.table.exists():
        raise SystemExit(f"{options.table} is missing. Give --table, or set SYLVAR_TEST_DATA.")
    trees = pd.read_csv(options.table).query(f"draw <= {options.trees}")
    results = {"sylvar": run_sylvar(trees)}
    if options.skip_nlme or not shutil.which("Rscript"):
        print("nlme was not run: it was skipped, or R is not installed.")
    else:
        results["nlme"] = run_nlme(trees)
    table = pd.DataFrame(results, ["CPU seconds", "loglik", "decay", "nugget"]).T
    print(
        f"{len(trees):,} trees in {trees['block'].nunique()} groups\n{table.to_string(float_format='%.6f')}"
    )
    if "nlme" in results:
        print(f"sylvar is {results['nlme'][0] / results['sylvar'][0]:,.0f} times as fast")


if __name__ == "__main__":
    main()
