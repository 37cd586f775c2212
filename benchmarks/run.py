"""Every speed and memory target, as a table and a chart. Arguments choose groups; the default is all of them."""

import os
import pickle
import platform
import shutil
import statistics
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from unittest import mock

import cases
import design_cases
import numpy as np
from harness import HERE, RESULTS, measure, measure_command
from jobs import job

PEERS, XDEM = (HERE.parent / f".venv-{name}" / "bin" / "python" for name in ("zonal", "xdem"))


@dataclass
class Row:
    """A ratio of two measurements, which must be at most or at least the target."""

    work: str
    top: float
    bottom: float
    sense: str
    target: float
    unit: str = "s"

    @property
    def ratio(self):
        return self.top / self.bottom

    @property
    def margin(self):
        return self.target / self.ratio if self.sense == "≤" else self.ratio / self.target


def agree(name, ours, theirs, tolerance):
    np.testing.assert_allclose(
        theirs.answer, ours.answer, rtol=tolerance, err_msg=f"{name} gives another answer"
    )


def best_rival(ours, contender, shared, settings, tolerance, python=PEERS):
    """A peer's least wall time over its settings, having checked each answer."""
    timings = [timing for each in settings if (timing := measure(contender, *shared, *each, python=python))]
    for timing in timings:
        agree(contender, ours, timing, tolerance)
    return min((timing.wall for timing in timings), default=np.inf)


@cache
def standard(count=200):
    return str(cases.height()), str(cases.zones(count))


def floor(path):
    """Measured anew beside each contender, since a shared machine's speed drifts."""
    return measure("ours.decode", str(path), threads=1).cpu


def zonal():
    ours = measure("ours.zonal_means", *standard())
    yield Row("Zonal means / floor, CPU", ours.cpu, floor(cases.height()), "≤", 1.5)
    yield Row(
        "Zonal means, 10,000 zones / 200",
        measure("ours.zonal_means", *standard(10_000)).wall,
        ours.wall,
        "≤",
        3,
    )
    for peer, settings, tolerance in [
        ("exactextract", [["feature-sequential"], ["raster-sequential"]], 1e-3),
        ("flox", [[2048, "numpy"], [2048, "numbagg"], [None, "numbagg"]], 1e-5),
        ("xarray_spatial", [[None], [2048]], 1e-5),
        ("rasterstats", [[False], [True]], 1e-5),
    ]:
        yield Row(
            f"{peer} / zonal means",
            best_rival(ours, f"rivals.{peer}", standard(), settings, tolerance),
            ours.wall,
            "≥",
            3,
        )


def errors():
    for form in ("linear", "power"):
        far, near = (measure("ours.full_error", *standard(), form, metres) for metres in (20_000, 200))
        yield Row(f"All error terms, {form} / floor, CPU", near.cpu, floor(cases.height()), "≤", 4)
        yield Row(f"Range of 20 km / 200 m, {form}", far.wall, near.wall, "≤", 2)
    alone = measure("ours.full_error", *standard(), "power", 200, threads=1)
    agree("one thread", near, alone, 0)
    yield Row("One thread / two", alone.wall, near.wall, "≥", 1.7)
    many = measure("ours.full_error", *standard(10_000), "power", 200)
    yield Row("All error terms, 10,000 zones / 200", many.wall, near.wall, "≤", 3)


def xdem():
    ours = measure("ours.spatial_term")
    yield Row(
        "xdem / spatial term, 10⁴ pixels",
        best_rival(ours, "rivals.xdem", [], [[]], 1e-5, XDEM),
        ours.wall,
        "≥",
        1000,
    )


def pixels():
    ours = measure("ours.pixel_errors")
    plain = best_rival(ours, "ours.pixel_errors_by_xarray", [], [[512], [1024], [2048]], 1e-3, sys.executable)
    yield Row("xarray / prediction and standard error", plain, ours.wall, "≥", 2)


def design():
    mask_floor = floor(design_cases.mask_file())
    for geometry, table in ((False, "DataFrame"), (True, "GeoDataFrame")):
        yield Row(
            f"Design from a {table} / floor, CPU", measure("ours.design", geometry).cpu, mask_floor, "≤", 4
        )
    ours = {curve: measure("ours.ranks", curve) for curve in ("hilbert", "peano")}
    settings = [["hilbertsfc", False], ["hilbertsfc", True], ["geopandas"]]
    peer = best_rival(ours["hilbert"], "rivals.hilbert_ranks", [], settings, 0)
    for curve, timing in ours.items():
        yield Row(f"Best peer / {curve.title()} ranks", peer, timing.wall, "≥", 3)
    search = measure("ours.healey_search", False)
    scan = best_rival(search, "ours.healey_search", [], [[True]], 0, sys.executable)
    yield Row("NumPy scan / segment search", scan, search.wall, "≥", 100)
    slowest = max(
        measure("ours.national_search", gaps).cpu for gaps in ("even", "heavy", "lognormal", "holes")
    )
    yield Row("Search of 10¹⁰ pixels / floor, CPU", slowest, mask_floor * 1e10 / 16384**2, "≤", 1)


def _run(side):
    out = RESULTS / "job"
    shutil.rmtree(out, ignore_errors=True)
    timing = measure_command("run", job(side, 200, 10**5, maps=True), "--out", out, "--threads", 2)
    shutil.rmtree(out)
    return timing


def _median(timings, name):
    return statistics.median(getattr(timing, name) for timing in timings)


def memory():
    small, large = [_run(cases.SIDE) for _ in range(4)][1:], _run(25_905)
    yield Row("Peak memory of a run / 1 GB", _median(small, "megabytes"), 1000, "≤", 1, "MB")
    yield Row(
        "Peak memory, ten times the pixels", large.megabytes, _median(small, "megabytes"), "≤", 1.2, "MB"
    )
    yield Row("Time, ten times the pixels", large.wall, _median(small, "wall"), "≤", 11)


def start():
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_DEBUG_CACHE="1"):
        log = [measure_command("demo", "--out", folder).answer for _ in range(2)][1]
    print(
        f"The demo's second run loads {log.count('data loaded')} kernels and compiles {log.count('data saved')}."
    )
    yield Row(
        "sylvar --help / 0.5 s",
        _median([measure_command("--help") for _ in range(4)][1:], "wall"),
        0.5,
        "≤",
        1,
    )


def graph():
    """Prints what the scheduler is sent for each block. It has no target, so it gives no row."""
    import sylvar as sv
    from sylvar._raster import blocks

    class Seen(Exception):
        pass

    def look(graph, last, leaves, advance):
        tasks = dict(graph)
        size = sum(len(pickle.dumps(tasks[key])) for key in leaves) / len(leaves)
        raise Seen(
            f"{len(leaves)} blocks, {len(tasks) / len(leaves):.2f} tasks and {size / 1e3:.0f} kB a block"
        )

    compute, blocks._compute = blocks._compute, look
    try:
        biomass = sv.predict(
            sv.fit("agb ~ height", cases.plots()), {"height": cases.repeated(cases.height(), 100_000)}
        )
        sv.aggregate(biomass, cases.zones(3000, 100_000))
    except Seen as seen:
        print(f"10¹⁰ pixels and 3,000 zones: {seen}")
    finally:
        blocks._compute = compute
    return []


def chart(rows, path):
    from matplotlib.figure import Figure

    figure = Figure((8, 1.2 + 0.28 * len(rows)), layout="constrained")
    ax = figure.subplots()
    colours = ["#0072B2" if row.margin >= 1 else "#D55E00" for row in rows]
    ax.barh([row.work for row in rows], [row.margin - 1 for row in rows], left=1, color=colours)
    for place, row in enumerate(rows):
        label = f"{row.ratio:,.4g} (target {row.sense} {row.target:,g})"
        ax.text(1.04 * max(row.margin, 1), place, label, va="center", size=8)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xscale="log", xlabel="times better than the target", xlim=(0.3, 10 * max(row.margin for row in rows))
    )
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    groups = {group.__name__: group for group in (zonal, errors, xdem, pixels, design, memory, start, graph)}
    RESULTS.mkdir(exist_ok=True)
    rows = [row for name in sys.argv[1:] or groups for row in groups[name]()]
    print(f"\n{platform.platform()}; wall time on two threads unless marked CPU\n")
    print("| Ratio | Measured | Result | Target | Met |\n|---|---|---|---|---|")
    for row in rows:
        met = "peer not installed" if np.isinf(row.top) else "yes" if row.margin >= 1 else "NO"
        measured = f"{row.top:.3g} / {row.bottom:.3g} {row.unit}"
        print(f"| {row.work} | {measured} | {row.ratio:,.4g} | {row.sense} {row.target:,g} | {met} |")
    if rows := [row for row in rows if np.isfinite(row.top)]:
        chart(rows, RESULTS / "benchmarks.png")
        print(f"\nChart: {RESULTS / 'benchmarks.png'}")
