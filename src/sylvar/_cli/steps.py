"""One-line verbs for single steps. Each is a small job whose keys are given as options."""

import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sylvar._cli.jobs import Scheduler, Threads, Workers, require_local, run_and_print
from sylvar._cli.terminal import progress_bars
from sylvar._errors import InputError

if TYPE_CHECKING:
    from sylvar._job.job_file import Job

_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".json", ".gpkg", ".shp", ".tif", ".html")


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


MapFile = Annotated[str, typer.Argument(metavar="MAP", help="A stored map, or any raster of biomass.")]
Sd = Annotated[str | None, _option("PATH|NUMBER", "The pixels' standard error, for a plain raster.")]
SdBand = Annotated[str | None, _option("N|NAME", "The band of --sd.")]
Range = Annotated[
    float | None,
    _option("METRES", "To a correlation of 0.05. Left out: 200.", "--correlation-range", "--range"),
]
Band = Annotated[str | None, _option("N|NAME", "The band of MAP.")]
Nodata = Annotated[list[float] | None, _option("NUMBER", "A further value of MAP that means missing.")]
Crs = Annotated[str | None, _option("CRS", "The CRS of MAP, if it lacks one.")]
Zones = Annotated[str | None, _option("PATH", "Polygons, or a raster of codes.")]
ZoneField = Annotated[
    str | None, _option("NAME", "The column that names the polygons.", "--zone-field", "--field")
]
Mask = Annotated[str | None, _option("PATH", "The forest mask.")]
Forest = Annotated[str | None, _option("1,2", "The mask's values that count, unless it is 0 and 1.")]
Level = Annotated[float | None, _option("SHARE", "The confidence level. Left out: 0.95.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print the whole table as CSV, in full precision.")]
Out = Annotated[Path | None, _option("DIR|FILE.csv", "Also write an output folder, or the table alone.")]


def design(
    mask: Annotated[str, typer.Argument(metavar="MASK", help="The forest mask.")],
    shots: Annotated[str, typer.Argument(metavar="SHOTS", help="A table of shots, or GEDI granules.")],
    out: Annotated[Path | None, _option("DIR", "Write the design, its sample and its segments here.")] = None,
    forest: Forest = None,
    curve: Annotated[str | None, _option("NAME", "hilbert (the default) or peano.")] = None,
    value: Annotated[str | None, _option("NAME", "Also estimate the mean of this column.")] = None,
    x: Annotated[str | None, _option("NAME", "The shots' column of easting or longitude.")] = None,
    y: Annotated[str | None, _option("NAME", "The shots' column of northing or latitude.")] = None,
    crs: Annotated[str | None, _option("CRS", "The shots' CRS.")] = None,
    resolution: Annotated[float | None, _option("METRES", "The side of the design's pixels.")] = None,
    remainder: Annotated[str | None, _option("drop|merge", "The pixels after the last segment.")] = None,
    seed: Annotated[int | None, _option("N", "Fixes the draws. Left out: 0.")] = None,
    workers: Workers = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Cut a forest into equal segments and draw one lidar shot in each."""
    placing = {"path": shots, "x": x, "y": y, "crs": crs}
    keys = {
        "seed": seed,
        "domain": {"mask": mask, "forest": _codes(forest)},
        "shots": placing | {"curve": curve, "value": value, "resolution": resolution, "remainder": remainder},
    }
    _run(keys, "estimates", out, False, (workers, scheduler, threads))


def aggregate(
    biomass: MapFile,
    zones: Zones = None,
    zone_field: ZoneField = None,
    mask: Mask = None,
    forest: Forest = None,
    sd: Sd = None,
    sd_band: SdBand = None,
    correlation_range: Range = None,
    band: Band = None,
    nodata: Nodata = None,
    crs: Crs = None,
    level: Level = None,
    units: Annotated[str | None, _option("NAME", "biomass (the default), carbon or co2e.")] = None,
    csv: Csv = False,
    out: Out = None,
    workers: Workers = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """A map's mean and total in each zone, with their whole error."""
    keys = {
        "domain": {"zones": zones, "zone_field": zone_field, "mask": mask, "forest": _codes(forest)},
        "map": _raster(biomass, band, nodata, crs)
        | {"sd": _sd(sd, sd_band), "correlation_range": correlation_range},
        "output": {"level": level, "units": units, "maps": False},
    }
    _run(keys, "estimates", out, csv, (workers, scheduler, threads))


def compare(
    coarse: Annotated[str, typer.Argument(metavar="COARSE", help="The map to test, in any CRS.")],
    biomass: MapFile,
    zones: Zones = None,
    zone_field: ZoneField = None,
    mask: Mask = None,
    forest: Forest = None,
    sd: Sd = None,
    sd_band: SdBand = None,
    correlation_range: Range = None,
    band: Band = None,
    nodata: Nodata = None,
    crs: Crs = None,
    coarse_band: Annotated[str | None, _option("N|NAME", "The band of COARSE.")] = None,
    coarse_nodata: Annotated[
        list[float] | None, _option("NUMBER", "A further missing value of COARSE.")
    ] = None,
    coarse_crs: Annotated[str | None, _option("CRS", "The CRS of COARSE, if it lacks one.")] = None,
    sample: Annotated[str | None, _option("centres|all", "The fine pixels used in each coarse cell.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Take COARSE to be without error.")] = False,
    csv: Csv = False,
    out: Out = None,
    workers: Workers = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Test a coarse map against a fine one that carries its error."""
    keys = {
        "domain": {"zones": zones, "zone_field": zone_field, "mask": mask, "forest": _codes(forest)},
        "map": _raster(biomass, band, nodata, crs)
        | {"sd": _sd(sd, sd_band), "correlation_range": correlation_range},
        "coarse": _raster(coarse, coarse_band, coarse_nodata, coarse_crs)
        | {"sample": sample, "exact": exact},
        "output": {"maps": False},
    }
    _run(keys, "comparison", out, csv, (workers, scheduler, threads))


def _raster(path: str, band: str | None, nodata: list[float] | None, crs: str | None) -> dict[str, Any]:
    return {
        "path": path,
        "band": int(band) if band and band.isdecimal() else band,
        "nodata": nodata or None,
        "crs": crs,
    }


def _sd(text: str | None, band: str | None) -> float | dict[str, Any] | None:
    try:
        number = None if text is None else float(text)
    except ValueError:
        return _raster(str(text), band, None, None)
    if band:
        raise InputError("--sd-band needs a raster as --sd. Give one, or leave it out.")
    return number


def _codes(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(code) for code in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--forest is {text!r}. Give numbers with commas between them.") from None


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _given(value) if isinstance(value, dict) else value
        for key, value in keys.items()
        if value is not None
    }


def _run(
    keys: dict[str, Any], table: str, out: Path | None, csv: bool, cluster: tuple[Any, Any, Any]
) -> None:
    """Run the job of these keys, and word its problems by the options that stand for them."""
    from sylvar._job.job_file import Job, parse_settings

    job = Job(*parse_settings(_given(keys), Path.cwd()), command=shlex.join(["sylvar", *sys.argv[1:]]))
    try:
        _run_job(job, table, out, csv, cluster)
    except InputError as error:
        raise InputError(
            re.sub(r"\[(\w+)\](?: (\w+))?", lambda key: _option_of(key, keys), str(error))
        ) from error


def _option_of(key: re.Match[str], keys: dict[str, Any]) -> str:
    section, name = key.groups()
    if section not in keys:
        return key[0]
    if name in (None, "path"):
        return section.upper()
    if name not in keys[section]:
        return key[0]
    if name == "mask" and "shots" in keys:
        return "MASK"
    prefix = "coarse-" if section == "coarse" and name in ("band", "nodata", "crs") else ""
    return f"--{prefix}{name.replace('_', '-')}"


def _run_job(job: "Job", table: str, out: Path | None, csv: bool, cluster: tuple[Any, Any, Any]) -> None:
    """Into a folder, or else only for its `table`."""
    from sylvar._cli.tables import print_results
    from sylvar._io.output.atomic import csv_text, refuse_overwriting, write_csv
    from sylvar._job.cluster import computing
    from sylvar._job.fingerprint import take_fingerprint
    from sylvar._job.run import compute_job

    if out and (out.suffix.lower() != ".csv" or job.settings.shots):
        if out.suffix.lower() in _FILE_SUFFIXES and not out.is_dir():
            choice = "" if job.settings.shots else ", or a file that ends in .csv"
            raise InputError(f"--out is {out}. Give a folder{choice}.")
        if csv:
            raise InputError("--csv prints the table instead of writing a folder. Leave out --csv or --out.")
        run_and_print(job, out, computing(*cluster))
        return
    if out:
        require_local(out)
        refuse_overwriting(take_fingerprint(job.settings).local_paths, [out])
    with progress_bars():
        results = compute_job(job, computing(*cluster), only_comparison=table == "comparison")
    if out:
        write_csv(getattr(results, table), out)
    if csv:
        print(csv_text(getattr(results, table)), end="")
    else:
        print_results(results)
