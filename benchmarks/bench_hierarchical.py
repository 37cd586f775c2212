"""The hierarchical estimator on a large first phase, against the two regressions that it cannot do without.

python benchmarks/bench_hierarchical.py [--units 1000000]
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd

import sylvar as sv

LIDAR, BANDS = ["height", "top", "relief", "cover"], ["B20", "B30", "B50"]


def seconds(work):
    """The least CPU time of three runs, and the answer."""
    times = []
    for _ in range(3):
        start = time.process_time()
        answer = work()
        times.append(time.process_time() - start)
    return min(times), answer


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=10**6)
    units = parser.parse_args().units
    random = np.random.default_rng(0)
    signal = random.gamma(2, 5, units)
    first = pd.DataFrame({name: signal + random.normal(0, 4, units) for name in LIDAR + BANDS})
    plots = first.iloc[:300].assign(volume=10 * signal[:300] + random.normal(0, 20, 300))
    model = sv.fit(f"volume ~ {' + '.join(LIDAR)}", plots)
    weights = 1 + signal

    def ours(**options):
        return sv.estimate.hierarchical(model, first, BANDS, first, **options).variance

    def floor():
        X, Z = (np.column_stack([np.ones(units), first[names]]) for names in (LIDAR, BANDS))
        K = np.linalg.lstsq(Z, X)[0]
        omega = np.sum((X @ model.params - Z @ (K @ model.params)) ** 2) / (units - 4)
        return Z.mean(0) @ (omega * np.linalg.inv(Z.T @ Z) + K @ model.cov @ K.T) @ Z.mean(0)

    plain, answer = seconds(ours)
    generalised, _ = seconds(lambda: ours(first_phase_covariance=weights))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )
    least, expected = seconds(floor)
    np.testing.assert_allclose(answer, expected, rtol=1e-8)
    print(f"{units:,} first-phase units, which are also the population; CPU seconds")
    for name, taken in (
        ("bare NumPy (the floor)", least),
        ("hierarchical", plain),
        ("generalised", generalised),
    ):
        print(f"  {name:<24}{taken:6.2f}   {taken / least:4.1f} × the floor")
    print(f"  peak memory of the process, with its data: {megabytes:,.0f} MB")


if __name__ == "__main__":
    main()
