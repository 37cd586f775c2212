"""The ``sylvar simulate`` verb."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sylvar._errors import InputError


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def simulate(
    handbook: Annotated[
        bool, typer.Option("--handbook", help="Print the SAR Handbook's Tables 7.3 to 7.8 beside ours.")
    ] = False,
    precision: Annotated[
        float | None, typer.Option(help="Find the plots needed for this half-width: 0.1 is ±10%.")
    ] = None,
    raster: Annotated[
        list[str] | None, _option("A raster of your own population. Repeat it.", "NAME=PATH")
    ] = None,
    table: Annotated[Path | None, _option("Or a table with a row for each unit.")] = None,
    response: Annotated[str | None, _option("The variable taken as the truth (biomass).")] = None,
    reduced: Annotated[str | None, _option("Terms known wall to wall (sar).")] = None,
    full: Annotated[str | None, _option("Terms known on the first phase (lidar + sar).")] = None,
    strata: Annotated[str | None, _option("The variable of strata (forest).")] = None,
    mask: Annotated[str | None, _option("A raster that limits the domain.", "PATH")] = None,
    forest: Annotated[str | None, _option("The mask's values that count.", "1,2")] = None,
    plots: Annotated[str | None, _option("Numbers of plots (25,50,100,200).", "N,N")] = None,
    first_phase: Annotated[str | None, _option("Sizes of the first phase (500).", "N,N")] = None,
    estimators: Annotated[str | None, _option("Estimators to try (all).", "NAME,NAME")] = None,
    level: Annotated[float | None, _option("Confidence level (0.95; 0.9 with --precision).")] = None,
    assurance: Annotated[float | None, _option("Share of surveys to reach --precision (0.5).")] = None,
    variance: Annotated[str | None, _option("jackknife (default), external, g or calibration.")] = None,
    interval: Annotated[str | None, _option("hall (default) or t.")] = None,
    draws: Annotated[int, _option("Surveys for each row (1000).")] = 1000,
    seed: Annotated[int, _option("Fixes every draw (0).")] = 0,
    csv: Annotated[Path | None, _option("Also write the table here, in full precision.")] = None,
    chart: Annotated[Path | None, _option("Draw a chart here: .png, .svg or .pdf.")] = None,
) -> None:
    """Compare the estimators on simulated surveys, or find how many plots a precision needs."""
    from sylvar import simulate as lab
    from sylvar._io.output.atomic import refuse_overwriting, write_csv

    if chart and chart.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--chart is {chart}. Give a name that ends in .png, .svg or .pdf.")
    if raster and table:
        raise InputError("Give the population as --raster or as --table, not both.")
    rasters = _rasters(raster or [])
    inputs = [path for path in (table, mask, *rasters.values()) if path]
    refuse_overwriting(inputs, [path for path in (csv, chart) if path])
    options: dict[str, Any] = {
        "population": rasters or table,
        "response": response,
        "reduced": reduced,
        "full": full,
        "strata": strata,
        "mask": mask,
        "forest": _numbers(forest, "--forest"),
        "plots": _numbers(plots, "--plots"),
        "first_phase": _numbers(first_phase, "--first-phase"),
        "estimators": estimators and estimators.replace(",", " ").split(),
        "level": level,
        "assurance": assurance,
        "variance": variance,
        "interval": interval,
        "precision": precision,
    }
    given = {name: value for name, value in options.items() if value is not None}
    result: Any
    if handbook:
        _refuse(given, list(given), "with --handbook, whose population and surveys are fixed")
        result = lab.handbook_tables(draws=draws, seed=seed)
    elif precision is not None:
        _refuse(given, ["plots", "variance", "interval"], "with --precision")
        if len(sizes := given.pop("first_phase", [500])) != 1:
            raise InputError("With --precision, give one size for --first-phase.")
        result = lab.plots_needed(first_phase=sizes[0], draws=draws, seed=seed, **given)
    else:
        _refuse(given, ["assurance"], "without --precision")
        result = lab.study(draws=draws, seed=seed, **given)
    typer.echo(repr(result))
    if csv:
        write_csv(result.table, csv)
    if chart:
        _save_chart(result, chart)


def _refuse(given: dict[str, Any], names: list[str], when: str) -> None:
    flags = {"population": "raster or --table", "first_phase": "first-phase"}
    if unused := [f"--{flags.get(name, name)}" for name in names if name in given]:
        raise InputError(f"{', '.join(unused)} would have no effect {when}. Leave that out.")


def _numbers(text: str | None, flag: str) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give whole numbers with commas between them.") from None


def _rasters(pairs: list[str]) -> dict[str, str]:
    rasters: dict[str, str] = {}
    for pair in pairs:
        name, _, path = pair.partition("=")
        if not name or not path or name in rasters:
            raise InputError(f"--raster is {pair!r}. Give each name once, as in --raster biomass=agb.tif.")
        rasters[name] = path
    return rasters


def _save_chart(result: Any, path: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from sylvar._io.output.atomic import atomic_path

    figure = result.chart() if hasattr(result, "chart") else result.plot().figure
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
    plt.close(figure)
