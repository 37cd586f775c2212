"""The section that maps the pixels' and the zones' values, each with its standard error."""

from collections.abc import Sequence
from functools import partial

from sylvar._errors import SylvarError
from sylvar._grid import Grid, describe_crs
from sylvar._io.tabular.zones import read_zones
from sylvar._raster.map_input import read_map
from sylvar._raster.recipe import MapSource
from sylvar._raster.zoning import is_raster
from sylvar._report.blocks import Block, Image, Picture, Section, Text, drawing
from sylvar._report.findings import Findings
from sylvar._report.map_figure import draw_map, map_size
from sylvar._report.numbers import when
from sylvar._report.results import Results
from sylvar._report.thumbnail import Thumbnail, make_thumbnail, zone_thumbnail

# Fewer zones are read more easily from their table.
_FEWEST_ZONES = 13


def map_section(results: Results, findings: Findings | None) -> Section | None:
    source = None if results.biomass is None else read_map(results.biomass)[0]
    grid = source.grid if source else results.design._mask.grid if results.design else None
    blocks: list[Block] = []
    try:
        if source:
            blocks.append(_pixels(results, source))
        if grid and findings and results.zones is not None and not is_raster(results.zones):
            blocks += _zones(results, findings, grid)
    except SylvarError as error:  # The estimates stand, and may have taken hours.
        blocks.append(Text(f"A map could not be drawn. {error}"))
    return Section("maps", "Maps", blocks) if blocks else None


def _images(thumbnail: Thumbnail, titles: Sequence[str]) -> list[Image]:
    """The values, and their standard errors if they are known."""
    draw, size = partial(draw_map, thumbnail=thumbnail), map_size(thumbnail.grid)
    return [
        Image(drawing(partial(draw, title=title, error=number > 0), size), title)
        for number, title in enumerate(titles[: 1 + (thumbnail.standard_error is not None)])
    ]


def _pixels(results: Results, source: MapSource) -> Picture:
    written = results.rasters.get("prediction")
    written = written if written and written.suffix == ".tif" else None
    # The written map is blank off the forest already.
    thumbnail = make_thumbnail(source, results.zones, None if written else results.mask, written=written)
    units, zoned = results.map_units, results.zones is not None
    titles = [
        f"Predicted {'biomass' if '/ha' in units else 'value'} ({units})",
        f"Standard error of a pixel ({units})",
    ]
    blank = ["off the forest mask"] * (results.mask is not None) + ["in no zone"] * zoned
    said = [
        "The map, and the standard error of single pixels, which is not that of an area's mean."
        if source.has_error
        else "The map. It has no error layer, so its standard error is unknown.",
        when(zoned, "Lines are the zones' borders."),
        f"White is {', '.join(blank)}{when(blank, ' or ')}without a value.",
        *thumbnail.remarks,
        when(
            units != results.units, f"The pixels are in {units}, without the conversion that the tables have."
        ),
        f"The scale holds at the centre. Coordinates: {describe_crs(source.grid.crs)}.",
    ]
    return Picture(" ".join(filter(None, said)), _images(thumbnail, titles))


def _zones(results: Results, findings: Findings, grid: Grid) -> list[Block]:
    if len(zones := read_zones(results.zones, "zone")) < _FEWEST_ZONES:
        return []
    thumbnail = zone_thumbnail(zones, findings.leading, grid)
    titles = [f"Mean of a zone ({findings.units})", f"Standard error of that mean ({findings.units})"]
    caption = (
        f"The zones' estimates by the estimator “{findings.estimator.title}”."
        f"{when(results.mask is not None, ' Each fills its whole zone, but stands for the forest in it.')}"
        " White is without a value."
    )
    return [Picture(caption, _images(thumbnail, titles))]
