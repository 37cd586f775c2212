"""`sylvar trees`: from a canopy height model and a stem table to tree and plot biomass."""

from pathlib import Path
from typing import Annotated, Any

import typer

_OUTPUTS = ("trees.gpkg", "plots.gpkg", "methods.csv", "trees.json", "crowns.gpkg")


def trees(
    chm: Annotated[str, typer.Argument(metavar="CHM", help="Canopy height model.")],
    stems: Annotated[Path, typer.Argument(metavar="STEMS", help="Field stems, with position and height.")],
    plots: Annotated[
        Path | None, typer.Argument(metavar="PLOTS", help="Plot outlines. Left out: the stems' convex hull.")
    ] = None,
    out: Annotated[Path, typer.Option(help="Output folder.")] = Path("trees"),
    biomass: Annotated[str, typer.Option(help="The stems' biomass column.")] = "agb",
    biomass_unit: Annotated[str, typer.Option(help="kg or Mg.")] = "kg",
    equation: Annotated[
        str | None, typer.Option(help="Instead of that column: ln biomass, such as '2.48*log(dbh) - 2.54'.")
    ] = None,
    r_squared: Annotated[float | None, typer.Option(help="The equation's published R².")] = None,
    residual_sd: Annotated[float | None, typer.Option(help="Or its residual standard deviation.")] = None,
    allometry: Annotated[Path | None, typer.Option(help="Or a table of equations by species.")] = None,
    species: Annotated[str | None, typer.Option(help="The stems' species column.")] = None,
    height: Annotated[str | None, typer.Option(help="The stems' height column, if not height or h.")] = None,
    plot_field: Annotated[str | None, typer.Option(help="The column that names the plots.")] = None,
    group: Annotated[
        str | None, typer.Option(help="A column of independent groups. Left out: the plots.")
    ] = None,
    crs: Annotated[str | None, typer.Option(help="The raster's CRS, if it has none.")] = None,
    stem_crs: Annotated[str | None, typer.Option(help="The stems' CRS, if it is not the raster's.")] = None,
    band: Annotated[int | None, typer.Option(help="The raster's band.")] = None,
    nodata: Annotated[float | None, typer.Option(help="A further value that means missing.")] = None,
    height_unit: Annotated[str, typer.Option(help="Of the raster's values: m, dm, cm or ft.")] = "m",
    min_height: Annotated[float, typer.Option(help="Lowest tree, in metres.")] = 2.0,
    crown_diameter: Annotated[
        tuple[float, float], typer.Option(metavar="A B", help="Crowns are about A + B·height metres wide.")
    ] = (2.5, 0.2),
    method: Annotated[str, typer.Option(help="For plots.gpkg: blup, gls or ols.")] = "blup",
    residual: Annotated[str, typer.Option(help="lognormal, or the paper's first_order.")] = "lognormal",
    crowns: Annotated[bool, typer.Option("--crowns", help="Also write the crowns' outlines.")] = False,
    seed: Annotated[int, typer.Option(help="Of the allometry's bootstrap.")] = 0,
) -> None:
    """Detect trees, match them to stems, and predict tree and plot biomass by OLS, GLS and BLUP."""
    from sylvar._cli.jobs import require_local
    from sylvar._errors import InputError, OutputError
    from sylvar._io.output.atomic import csv_text, refuse_overwriting
    from sylvar._io.rasters.raster import open_layer
    from sylvar._io.tabular.points import read_points
    from sylvar._io.tabular.zones import read_zones
    from sylvar.trees import Allometry, assimilate, detect, field_biomass
    from sylvar.trees._assimilation import METHODS

    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Use one of {', '.join(METHODS)}.")
    if sum([biomass != "agb", equation is not None, allometry is not None]) > 1:
        raise InputError("Give only one of --biomass, --equation and --allometry.")
    if equation is None and (r_squared, residual_sd) != (None, None):
        raise InputError("--r-squared and --residual-sd describe an --equation. Give that too.")
    refuse_overwriting(filter(None, [chm, stems, plots, allometry]), [out / name for name in _OUTPUTS])
    require_local(out)
    if not (out / "trees.json").exists() and (taken := [name for name in _OUTPUTS if (out / name).exists()]):
        raise OutputError(
            f"{out} holds {', '.join(taken)}, which no earlier run wrote. Choose another --out."
        )

    # The tables come first, so that a mistake in them shows before the long pass over the raster.
    raster = open_layer(chm, band, nodata, crs, survey=False)
    grid = raster.grid
    field = read_points(stems, crs=stem_crs, like=grid)
    outlines = None if plots is None else read_zones(plots, plot_field, like=grid)
    equations = (
        allometry if equation is None else Allometry(equation, r_squared=r_squared, residual_sd=residual_sd)
    )
    if equations is not None:
        field = field_biomass(field, equations, species=species, seed=seed)
    _require_biomass(field, biomass)

    detected = detect(
        raster, min_height=min_height, crown_diameter=crown_diameter, crowns=crowns, height_unit=height_unit
    )
    result = assimilate(
        detected,
        field,
        outlines,
        biomass=biomass,
        biomass_unit=biomass_unit,
        height=height,
        group=group,
        chm=raster,
        residual=residual,
    )
    comparison = result.compare()
    _write(result, comparison, method, out)
    typer.echo(csv_text(comparison), nl=False)
    typer.echo(f"{result!r}\nWritten to {out}", err=True)


def _require_biomass(stems: Any, column: str) -> None:
    from sylvar._errors import InputError
    from sylvar._io.tabular.columns import has_column, listed, source_of

    if not has_column(stems, column):
        raise InputError(
            f"{source_of(stems)} has no column {column!r}. Name its biomass column with --biomass, or give "
            f"--equation or --allometry. Its columns are {listed(stems.columns)}."
        )


def _write(result: Any, comparison: Any, method: str, out: Path) -> None:
    from sylvar import __version__
    from sylvar._errors import warn
    from sylvar._io.output.atomic import write_csv, write_json, write_vector

    table, plots = result.trees, result.plot_table(method)
    write_vector(table.drop(columns="crown", errors="ignore"), out / "trees.gpkg")
    if "crown" in table:
        write_vector(table[["tree_id", "height", "crown"]].set_geometry("crown"), out / "crowns.gpkg")
    elif (out / "crowns.gpkg").exists():
        warn(
            f"{out / 'crowns.gpkg'} is from an earlier run, and may not match these trees. Give --crowns to renew it."
        )
    write_vector(plots, out / "plots.gpkg")
    write_csv(comparison, out / "methods.csv")
    fit, omission = result.gls, result.omission_model(method)
    facts = ("n", "converged", "loglik", "sigma", "terms", "params", "cov", "delta", "decay", "nugget")
    matching = ("omission_rate", "commission_rate", "height_bias", "height_rmse")
    values = {name: getattr(fit, name) for name in facts}
    record = {
        "format_version": 1,
        "version": __version__,
        "method": method,
        "gls": {
            name: value.to_dict() if hasattr(value, "to_dict") else value for name, value in values.items()
        },
        "matching": {name: getattr(result.matching, name) for name in matching},
        "omission_model": omission and {"params": omission.params.to_dict(), "mse": omission.mse},
        "notes": result.notes,
    }
    write_json(record, out / "trees.json")
