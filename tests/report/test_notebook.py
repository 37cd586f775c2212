"""Results in a notebook: one call draws them, they show as HTML, and long work shows progress."""

import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import sylvar as sv
from sylvar import _progress


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model(land):
    return sv.fit("agb ~ height", sv.extract({"height": land.height}, land.plots))


@pytest.fixture(scope="module")
def biomass(land, model):
    return sv.predict(model, {"height": land.height}, sv.Exponential(range=200))


def drawn(result, **options):
    ax = sv.plot(result, **options)
    np.ravel(ax)[0].figure.draw_without_rendering()
    return ax


def bars(ax):
    """The left and right ends of the horizontal lines, from the top."""
    lines = sorted(
        (line for each in ax.collections for line in each.get_segments()), key=lambda line: line[0, 1]
    )
    return np.array(lines)[:, :, 0]


def test_a_table_of_estimates(land, biomass):
    table = sv.aggregate(biomass, land.zones, land.mask, level=0.9).replace({"zone": {"Oak": "$5 & $6"}})
    ax = drawn(table)
    assert ax.get_xlabel() == "Mean and 90% interval (Mg/ha)"
    assert [label.get_text() for label in ax.get_yticklabels()][::6] == ["Whole area", r"\$5 & \$6"]
    assert_allclose(ax.lines[0].get_xdata(), table["mean"])
    assert_allclose(bars(ax), table[["ci_low", "ci_high"]])


def test_a_comparison(land, biomass):
    table = sv.compare(land.coarse, biomass, land.zones, land.mask)
    ax = sv.plot(table, plt.figure().subfigures(1, 2)[1].subplots())
    assert "Mg/ha" in ax.get_xlabel()
    assert np.array_equal(bars(ax).prod(axis=1) < 0, table.verdict == "consistent")
    assert_allclose(bars(ax).mean(axis=1), table.difference)


def test_a_table_of_ranges(biomass):
    table = sv.range_sensitivity(biomass, ranges=[0, 200])
    assert_allclose(drawn(table).lines[0].get_xydata(), table[["range", "se"]])


def test_maps_and_rasters(land, biomass):
    forest = sv.open_raster(land.mask).to_numpy() == 1
    pixels = sv.with_standard_error(biomass)
    for result in (biomass, pixels):
        for ax, name in zip(drawn(result, mask=land.mask), ("prediction", "standard_error"), strict=True):
            image = ax.images[0]
            assert_allclose(
                image.get_array().filled(np.nan), np.where(forest, pixels[name], np.nan), rtol=1e-5
            )
            assert image.colorbar.ax.get_xlabel().endswith("(Mg/ha)")
    height = sv.open_raster(land.height)
    for raster in (height, land.height):
        (image,) = drawn(raster).images
        assert_allclose(image.get_array(), height)
        assert image.colorbar.ax.get_xlabel() == "height"


def test_estimates_models_and_designs(land, model):
    design = sv.design_sample(land.mask, land.shots)
    estimate = sv.Estimate(120.0, {"sampling": 16.0, "parameter": 9.0}, 30, 31, ("<b>x</b> & y",))
    assert [bar.get_width() for bar in drawn(estimate).patches] == [16, 9]
    assert_allclose(
        np.sort(drawn(model).collections[1].get_offsets()[:, 1]), np.sort(pd.read_csv(land.plots).agb)
    )
    assert_allclose(drawn(design).collections[1].get_offsets(), design.sample.get_coordinates())
    for result, words in (
        (estimate, ["standard error 5", "109.8 to 130.2", "<b>x</b> & y"]),
        (model, ["agb ~ height", f"{model.params[1]:.4g}"]),
        (design, [f"{design.segments.count} segments"]),
    ):
        text = " ".join(ElementTree.fromstring(result._repr_html_()).itertext())
        assert [word for word in words if word not in text] == []


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_files_of_a_job(full):
    out = full.outcome.out
    assert drawn(out / "estimates.csv").get_xlabel().startswith("Mean and 95% interval (Mg/ha)\nOf 64 zones")
    assert drawn(out / "comparison.csv").get_xlabel().startswith("Coarse − fine")
    with rasterio.open(out / "prediction.tif") as file:
        for ax, band in zip(drawn(out / "prediction.tif"), file.read(masked=True), strict=True):
            assert_allclose(ax.images[0].get_array().filled(np.nan), band.filled(np.nan))
            assert ax.images[0].colorbar.ax.get_xlabel().endswith("(Mg/ha)")


def test_what_cannot_be_drawn_is_refused(land, model):
    for path, words in (
        (land.plots, "holds no results"),
        ("lost.csv", "cannot be read"),
        ("lost.tif", "lost.tif"),
    ):
        with pytest.raises(sv.InputError, match=words):
            sv.plot(path)
    with pytest.raises(sv.InputError, match="type list cannot be drawn"):
        sv.plot([1, 2])
    with pytest.raises(sv.InputError, match="for drawing a map"):
        sv.plot(model, zones="zones.gpkg")


@pytest.fixture
def shown(monkeypatch):
    """All the HTML that a stand-in for a notebook's kernel is sent."""
    sent = []

    def display(content, **_):
        sent.append(content["text/html"])
        return SimpleNamespace(update=display)

    kernel = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=1), display=SimpleNamespace(display=display)
    )
    monkeypatch.setitem(sys.modules, "IPython", kernel)
    return sent


def test_only_long_work_shows_a_bar_which_then_goes(shown, monkeypatch):
    def simulate():
        sv.simulate.study(plots=[25, 50, 600], estimators=["srs", "two_phase"], draws=2)

    monkeypatch.setattr(_progress, "_QUIET_SECONDS", np.inf)
    simulate()
    assert shown == []
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_REDRAW_SECONDS", 0)
    simulate()
    assert shown == [
        *(f'simulated surveys <progress value="{k}" max="5"></progress>' for k in range(1, 5)),
        "",
    ]


def test_passes_and_bootstraps_count_to_their_end(land, biomass):
    counts = {}

    def reporter(label, total):
        counts[label] = [total]
        return lambda: counts[label].append(-1)

    learner = pytest.importorskip("sklearn.linear_model").LinearRegression()
    with _progress.reporting_to(reporter):
        sv.aggregate(biomass, block_size=64)
        sv.fit("agb ~ lorey", land.plots, learner=learner, resamples=20)
    assert len(counts) >= 2 and counts["bootstrap"][0] == 20
    assert not any(map(sum, counts.values()))
