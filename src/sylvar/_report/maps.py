"""The section that shows the map and its standard error."""

from functools import partial

from sylvar._errors import SylvarError
from sylvar._grid import describe_crs
from sylvar._raster.map_input import read_map
from sylvar._report.blocks import Image, Picture, Section, Text, drawing
from sylvar._report.map_figure import draw_map, map_size
from sylvar._report.numbers import when
from sylvar._report.results import Results
from sylvar._report.thumbnail import make_thumbnail


def map_section(results: Results) -> Section | None:
    if results.biomass is None:
        return None
    source, _ = read_map(results.biomass)
    written = results.rasters.get("prediction")
    written = written if written and written.suffix == ".tif" else None
    try:
        # The written map is blank off the forest already.
        thumbnail = make_thumbnail(source, results.zones, None if written else results.mask, written=written)
    except SylvarError as error:  # The estimates stand, and may have taken hours.
        return Section("maps", "Maps", [Text(f"The map could not be drawn. {error}")])
    units = results.map_units
    titles = [f"Predicted {'biomass' if '/ha' in units else 'value'} ({units})"]
    titles += [f"Standard error of a pixel ({units})"] * source.has_error
    images = [
        Image(
            drawing(
                partial(draw_map, thumbnail=thumbnail, title=title, error=k > 0), map_size(thumbnail.grid)
            ),
            title,
        )
        for k, title in enumerate(titles)
    ]
    blank = ["off the forest mask"] * (results.mask is not None) + ["in no zone"] * (
        results.zones is not None
    )
    said = [
        "The map, and the standard error of single pixels, which is not that of an area's mean."
        if source.has_error
        else "The map. It has no error layer, so its standard error is unknown.",
        *["Lines are the zones' borders."] * (results.zones is not None),
        f"White is {', '.join(blank)}{when(blank, ' or ')}without a value.",
        *thumbnail.remarks,
        *[f"The maps are in {units}, without the conversion that the tables have."]
        * (units != results.units),
        f"The scale holds at the centre. Coordinates: {describe_crs(source.grid.crs)}.",
    ]
    return Section("maps", "Maps", [Picture(" ".join(said), images)])
