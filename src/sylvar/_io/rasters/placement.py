"""From the georeferencing that a raster brings to a north-up grid."""

import math
from typing import Any

from affine import Affine

from sylvar._errors import InputError
from sylvar._grid import Grid, describe_crs, same_crs

# For masks whose place on Earth does not matter.
LOCAL_CRS = (
    'ENGCRS["Local pixel grid",EDATUM["Unknown"],CS[Cartesian,2],'
    'AXIS["x",east,LENGTHUNIT["metre",1]],AXIS["y",north,LENGTHUNIT["metre",1]]]'
)


def is_rotated(shape: tuple[int, int], transform: Affine) -> bool:
    """Whether rotation moves any pixel by a thousandth of its size; less is rounding."""
    across, down = abs(transform.b) * shape[0], abs(transform.d) * shape[1]
    return across > 1e-3 * abs(transform.a) or down > 1e-3 * abs(transform.e)


def upright_grid(shape: tuple[int, int], transform: Affine, crs: Any, name: str) -> Grid:
    """The north-up grid over an unrotated raster, whichever way its rows and columns run."""
    a, _, c, _, e, f = transform[:6]
    if not (a and e and math.isfinite(a + c + e + f)):
        raise InputError(f"{name} has pixels of size {a} × {e} from ({c}, {f}). Correct its georeferencing.")
    upright = Affine(abs(a), 0, min(c, c + a * shape[1]), 0, -abs(e), max(f, f + e * shape[0]))
    grid = Grid.from_transform(shape, upright, crs)
    west, south, east, north = grid.bounds
    if grid.is_geographic and (
        max(north, -south) > grid.turn / 4 + grid.dy or max(east, -west) > 1.5 * grid.turn + grid.dx
    ):
        raise InputError(
            f"{name} is said to be in {describe_crs(crs)}, but x from {west:.10g} to {east:.10g} and y from "
            f"{south:.10g} to {north:.10g} are not longitudes and latitudes. Give the right `crs`."
        )
    return grid


def assumed_wgs84(name: str) -> str:
    """The note for longitudes and latitudes that name no datum."""
    return f"{name} has longitudes and latitudes but no CRS, so they were taken as WGS 84 (EPSG:4326)."


def overridden_crs(own: Any, given: Any, name: str) -> tuple[str, ...]:
    """The note, if one is due, that the user's CRS replaced the file's."""
    if not own or given is None or same_crs(own, given):
        return ()
    return (f"{name} declares {describe_crs(own)}, and was read as {describe_crs(given)} instead.",)


def no_crs(name: str) -> InputError:
    """The error for a file without a CRS."""
    return InputError(
        f"{name} has no CRS. Say which it is in with `crs`, as in "
        'sv.open_raster(path, crs="EPSG:32622"), or { path = "…", crs = "EPSG:32622" } in a job file.'
    )
