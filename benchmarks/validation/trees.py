"""Tree detection and assimilation on simulated stands with known truth, beside Xu et al. (2023).

Run: python benchmarks/validation/trees.py [--replicates 20] [--only components] [--data FOLDER]
"""

import argparse
import sys
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

import sylvar as sv

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import stands

COVARIANCE = {name: value for name, value in stands.PAPER.items() if name != "beta"}
HEIGHT_SD = 0.6


def distinct_trees(pairs, seed):
    """A stand of which every other tree is a field stem, and the rest are detected without error."""
    _, trees, plots = stands.inventory(pairs, 80, seed)
    field, others = trees.iloc[::2], trees.iloc[1::2]
    tops = gpd.GeoDataFrame({"height": others["h"]}, geometry=gpd.points_from_xy(others["x"], others["y"]))
    return tops.set_crs(stands.CRS), field, plots, others["agb"].to_numpy()


def design(height):
    return np.stack([np.ones_like(height), np.sqrt(height)], axis=-1)


def monte_carlo(tops, stems, fit, conditional, rng, draws=40_000):
    """Draws of the tops' biomass with one source of error at a time, from dense matrices."""
    n, height = len(tops), tops["height"].to_numpy()
    xy = np.vstack([tops.get_coordinates(), stems[["x", "y"]]])
    joint = stands.covariance(xy, np.append(height, stems["h"]))
    gain = np.linalg.solve(joint[n:, n:], joint[n:, :n]).T * conditional
    left = joint[:n, :n] - gain @ joint[n:, :n]
    observed, stem_design, beta = (
        np.log(stems["agb"].to_numpy()),
        design(stems["h"].to_numpy()),
        fit.params,
    )
    update = gain @ (observed - stem_design @ beta)
    betas = rng.multivariate_normal(beta, fit.cov, draws)
    heights = np.maximum(height + rng.normal(0, HEIGHT_SD, (draws, n)), 0.1)
    half = left.diagonal() / 2
    return {
        "parameter": np.exp(betas @ design(height).T + (observed - betas @ stem_design.T) @ gain.T + half),
        "height": np.exp(design(heights) @ beta + update + half),
        "residual": np.exp(
            design(height) @ beta + update + rng.multivariate_normal(np.zeros(n), left, draws)
        ),
    }


def components(options):
    """Each variance component over its Monte Carlo variance: the mean, least and greatest ratio over 24 plots."""
    tops, field, plots, _ = distinct_trees(12, 0)
    settings = {"group": "pair", "fixed": COVARIANCE, "height_sd": HEIGHT_SD}
    exact, first = (
        sv.trees.assimilate(tops, field, plots, residual=form, **settings)
        for form in ("lognormal", "first_order")
    )
    rng, rows = np.random.default_rng(0), []
    for method in ("gls", "blup"):
        table, paper = exact.plot_table(method), first.plot_table(method)
        for plot in table.itertuples():
            inside = tops.within(plot.geometry)
            stems = field[(field["x"] - plot.geometry.centroid.x).abs() < 200]
            drawn = monte_carlo(tops[inside], stems, exact.gls, method == "blup", rng)
            scale = (1e-3 / plot.area_ha) ** 2
            own = {name: scale * values.var(axis=0).sum() for name, values in drawn.items()}
            whole = {name: scale * values.sum(axis=1).var() for name, values in drawn.items()}
            approximate = paper.loc[plot.Index, ["var_residual", "var_spatial"]].sum()
            ratios = {
                "plot: parameter": plot.var_parameter / whole["parameter"],
                "plot: height": plot.var_height / whole["height"],
                "plot: residual": plot.var_residual / own["residual"],
                "plot: spatial": plot.var_spatial / (whole["residual"] - own["residual"]),
                "plot: residual + spatial, first order": approximate / whole["residual"],
            }
            for name, values in drawn.items():
                ratios[f"tree: {name}"] = (
                    exact.trees[f"var_{name}_{method}"][inside] / values.var(axis=0)
                ).mean()
            rows += [(method, name, ratio) for name, ratio in ratios.items()]
    table = pd.DataFrame(rows, columns=["method", "component", "ratio"])
    return table.groupby(["method", "component"], sort=False)["ratio"].agg(["mean", "min", "max"])


def calibration(options):
    """Squared error over stated variance with everything refitted, for trees distinct from the stems."""
    rows = []
    for seed in range(5 * options.replicates):
        tops, field, plots, truth = distinct_trees(20, seed)
        result = sv.trees.assimilate(tops, field, plots, group="pair", height_sd=0, variance_by_group=False)
        totals = np.array([truth[tops.within(outline)].sum() for outline in plots.geometry])
        for method in ("ols", "gls", "blup"):
            table, trees = result.plot_table(method), result.trees
            error = totals * 1e-3 / table["area_ha"] - table["agb_detected"]
            variance = table[["var_parameter", "var_residual", "var_spatial"]].sum(axis=1)
            tree = (((truth - trees[f"agb_{method}"]) / trees[f"se_{method}"]) ** 2).mean()
            rows.append(
                (method, tree, (error**2 / variance).mean(), (error.abs() < 1.96 * variance**0.5).mean())
            )
    table = pd.DataFrame(rows, columns=["method", "tree", "plot", "plot 95% coverage"])
    return table.groupby("method", sort=False).agg(["mean", "sem"])


def omission(options):
    """The omission model's leave-one-out MSE, and the plain PRESS of its final terms, over the MSE on new plots."""
    rows = []
    for seed in range(5 * options.replicates):
        settings = {"group": "pair", "fixed": stands.PAPER}
        fitted, fresh = (
            sv.trees.assimilate(*stands.inventory(20, 40, 2 * seed + k), **settings) for k in (0, 1)
        )
        model, table = fitted.omission_model(), fitted.plot_table()
        terms = np.column_stack([np.ones(len(table)), table[model.params.index[1:]]])
        leverage = (np.linalg.qr(terms).Q ** 2).sum(axis=1)
        press = (((model.plots["observed"] - model.plots["fitted"]) / (1 - leverage)) ** 2).mean()
        new = ((fresh.omission_model().plots["observed"] - model.predict(fresh.plot_table())) ** 2).mean()
        rows.append((model.mse, press, new))
    table = pd.DataFrame(rows, columns=["leave-one-out", "PRESS", "new plots"])
    return pd.DataFrame({"mean": table.mean(), "median": table.median()}).pipe(
        lambda t: t / t.loc["new plots"]
    )


def paper(options):
    """Reductions in percent on stands of the paper's size, 144 plots and about 8,300 stems, with its formulas."""
    claims = {
        "tree SD, BLUP below OLS": ("tree", "mean_sd_total", "blup", "ols", 40),
        "tree SD, BLUP below GLS": ("tree", "mean_sd_total", "blup", "gls", 20),
        "plot SE, OLS below GLS": ("plot", "mean_se", "ols", "gls", 48),
        "plot SE, BLUP below OLS": ("plot", "mean_se", "blup", "ols", 3),
        "plot SE, BLUP below GLS": ("plot", "mean_se", "blup", "gls", 49),
        "tree RMSE, BLUP below OLS": ("tree", "rmse", "blup", "ols", 11),
        "tree RMSE, BLUP below GLS": ("tree", "rmse", "blup", "gls", 14),
        "tree RMSE, own record left out, below OLS": ("tree", "rmse", "blup_left_out", "ols", np.nan),
        "tree RMSE, own record left out, below GLS": ("tree", "rmse", "blup_left_out", "gls", np.nan),
        "plot RMSE, BLUP below OLS": ("plot", "rmse", "blup", "ols", 28),
        "plot RMSE, BLUP below GLS": ("plot", "rmse", "blup", "gls", 33),
    }
    rows = []
    for seed in range(options.replicates):
        result = sv.trees.assimilate(*stands.inventory(72, 58, seed), group="pair", residual="first_order")
        table = result.compare().set_index(["level", "statistic"])
        row = {
            name: 100 * (1 - table.loc[c[:2], c[2]] / table.loc[c[:2], c[3]]) for name, c in claims.items()
        }
        variance = table.loc["plot"].filter(like="mean_var_", axis=0).sum()
        rows.append(row | {"plot variance, OLS below GLS": 100 * (1 - variance["ols"] / variance["gls"])})
    summary = pd.DataFrame(rows).agg(["mean", "sem", "min", "max"]).T
    return summary.assign(paper=pd.Series({name: claim[-1] for name, claim in claims.items()}))


def detection(options):
    """Default detection on dense stands up to 15, 30 and 45 m tall. Overtopped stems count as omissions."""
    rows = []
    for kind in stands.CROWNS:
        for cell in (0.25, 0.5, 1, 2):
            for tallest in (15, 30, 45):
                chm, stems = stands.canopy(kind, 4 * tallest, cell, tallest, seed=1)
                found = sv.trees.match(sv.trees.detect(chm), stems)
                rows.append((kind, cell, found.omission_rate, found.commission_rate, found.height_rmse))
    table = pd.DataFrame(rows, columns=["canopy", "cell (m)", "omissions", "commissions", "height RMSE (m)"])
    return table.groupby(["canopy", "cell (m)"], sort=False).mean()


def faults(options):
    """Default detection on stands up to 30 m tall, of which 4% is pits or holes three cells wide."""
    rng, rows = np.random.default_rng(0), []
    for kind in stands.CROWNS:
        for cell in (0.25, 0.5, 1):
            chm, stems = stands.canopy(kind, 150, cell, 30, seed=2)
            struck = binary_dilation(rng.random(chm.shape) < 0.04 / 9, np.ones((3, 3)))
            for fault, faulty in (
                ("none", chm),
                ("pits", chm.where(~struck, 0)),
                ("holes", chm.where(~struck)),
            ):
                found = sv.trees.match(sv.trees.detect(faulty), stems)
                rows.append((kind, cell, fault, found.omission_rate, found.commission_rate))
    table = pd.DataFrame(rows, columns=["canopy", "cell (m)", "fault", "omissions", "commissions"])
    return table.pivot_table(index=["canopy", "cell (m)"], columns="fault", sort=False)


def chablais(options):
    """Default detection on the Chablais plot (Monnet 2011)."""
    if options.data is None:
        return "skipped: give --data"
    folder = options.data / "chablais"
    found = sv.trees.match(
        sv.trees.detect(folder / "chm_chablais3.tif"), folder / "tree_inventory_chablais3.csv"
    )
    tall = found.pairs.query("field_height >= 20 and horizontal_distance <= 3")
    figures = {
        "of 26 stems of 20 m or more, with a top within 3 m": len(tall),
        "their height RMSE (m)": np.sqrt((tall["height_error"] ** 2).mean()),
        "share of the tops in the hull without a stem": found.commission_rate,
    }
    return pd.Series(figures)


def main():
    studies = {
        study.__name__: study
        for study in (components, calibration, omission, paper, detection, faults, chablais)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--data", type=Path, help="the folder of reference data")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sv.SylvarWarning)
    for name in options.only:
        table = studies[name](options)
        print(
            f"\n{studies[name].__doc__}\n{table if isinstance(table, str) else table.round(3).to_string()}",
            flush=True,
        )


if __name__ == "__main__":
    main()
