"""Fitted models and correlograms against a known truth: python benchmarks/validation/models.py."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from sklearn.linear_model import LinearRegression

import sylvar as sv


def bootstrap_ratios(samples=10):
    """A linear learner's parameter variance over the analytic one, at a point off the plots' centre."""
    for seed in range(samples):
        random = np.random.default_rng(seed)
        h = random.uniform(2, 30, 400)
        plots = {"h": h, "agb": 10 + 8 * h + random.normal(0, 20, 400)}
        learner = sv.fit("agb ~ h", plots, LinearRegression(), resamples=1000, seed=seed)
        yield (learner.standard_error({"h": 20}) / sv.fit("agb ~ h", plots).standard_error({"h": 20})) ** 2


def power_coverage(n, gamma, draws=1000):
    """How often the 95% interval of a power model with proportional variance holds the true mean at 20 m."""
    random, hits = np.random.default_rng(n), 0
    for _ in range(draws):
        h = random.uniform(3, 35, n)
        plots = {"h": h, "agb": 2 * h**1.5 * random.gamma(1 / 0.4**2, 0.4**2, n)}
        model = sv.fit("agb ~ h", plots, "power", "proportional", gamma=gamma)
        error = abs(model.predict({"h": 20}) - 2 * 20**1.5)
        hits += error <= stats.t.ppf(0.975, model.df) * model.standard_error({"h": 20})
    return hits / draws


def fitted_correlograms(truth, n, draws=100):
    """Fits to plots in clusters of four over a 6 km square."""
    random = np.random.default_rng(0)
    xy = np.repeat(random.uniform(0, 6000, (n // 4, 2)), 4, axis=0) + random.normal(0, 30, (n, 2))
    root = np.linalg.cholesky(squareform(truth(pdist(xy))) + np.eye(n))
    for _ in range(draws):
        plots = {"x": xy[:, 0], "y": xy[:, 1], "agb": 200 + 30 * root @ random.normal(size=n)}
        found = sv.fit_correlogram(sv.fit("agb ~ 1", plots), crs="local")
        yield found.resolved, found.range, found.nugget


def main():
    warnings.simplefilter("ignore", sv.SylvarWarning)
    ratios = np.array(list(bootstrap_ratios()))
    print(
        f"bootstrap / analytic variance: mean {ratios.mean():.3f}, {ratios.min():.3f} to {ratios.max():.3f}\n"
    )
    rows = [(n, gamma, power_coverage(n, gamma)) for n in (64, 300) for gamma in ("groups", "pearson")]
    print(pd.DataFrame(rows, columns=["plots", "gamma", "coverage"]).to_string(index=False), end="\n\n")
    rows = []
    for truth in (sv.Exponential(0), sv.Exponential(300, 0.2), sv.Exponential(1500, 0.5)):
        for n in (120, 800):
            resolved, ranges, nuggets = np.array(list(fitted_correlograms(truth, n))).T
            quantiles = np.quantile(ranges, [0.1, 0.5, 0.9]).round()
            rows.append(
                (truth.range, truth.nugget, n, resolved.mean(), *quantiles, np.median(nuggets).round(2))
            )
    columns = ["true range", "true nugget", "plots", "resolved", "range 10%", "50%", "90%", "median nugget"]
    print(pd.DataFrame(rows, columns=columns).to_string(index=False))


if __name__ == "__main__":
    main()
