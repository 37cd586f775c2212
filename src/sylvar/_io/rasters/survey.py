"""A look at a few of a layer's pixels, at full resolution: overviews hold averages, not values."""

from dataclasses import dataclass

import numpy as np

from sylvar._grid import Grid, Window
from sylvar._io.rasters.coding import Coding, Decoded
from sylvar._io.rasters.layer import DerivedLayer, Layer, collect_remarks
from sylvar._io.rasters.mosaic import Mosaic

_SIDE = 256
_WHOLE = 2**20  # A raster of up to this many pixels is read whole.
# Fill in some files and real in others, so they are only warned of.
_DOUBTFUL_FILLS = (-999, -99, -128, -1, 255, 999, 9999, 65535)


def sample_windows(layer: Layer, count: int = 5) -> list[Window]:
    """The whole of a small layer; or patches in its corners and middle, and then spread evenly."""
    height, width = layer.grid.shape
    if height * width <= _WHOLE * max(count // 16, 1):
        return [layer.grid.window]
    if isinstance(layer, Mosaic):  # Its corners may be empty.
        chosen = np.unique(np.linspace(0, len(layer.tiles) - 1, count).round().astype(int))
        each = max(count // chosen.size, 1)
        return [
            window.shift(*layer.windows[index, ::2].tolist())
            for index in chosen
            for window in sample_windows(layer.tiles[index], each)
        ]
    # Roberts's sequence covers a square evenly, and cannot fall in step with a pattern of tiles.
    spread = (0.5 + np.arange(1, count)[:, None] * [0.7548776662, 0.5698402910]) % 1
    places = [(0.5, 0.5), (1, 1), (0, 0), (0, 1), (1, 0), *spread.tolist()][:count]
    rows = _SIDE if layer.tile[1] < width else int(np.clip(_WHOLE // 4 // width, 1, _SIDE))
    corners = [
        (int(y * (height - 1)) // rows * rows, int(x * (width - 1)) // _SIDE * _SIDE) for y, x in places
    ]
    patches = (
        Window(top, top + rows, left, left + _SIDE).overlap(layer.grid.window) for top, left in corners
    )
    return list(dict.fromkeys(patches))


@dataclass(frozen=True)
class Sample:
    """Sampled values, those of them on the raster's outer edge, and what the reads remarked."""

    values: np.ndarray
    rim: np.ndarray
    remarks: tuple[str, ...]


def take_sample(layer: Layer, count: int = 5) -> Sample:
    """Read about `count` patches."""
    patches, rim = [], [np.empty(0, layer.dtype)]
    with collect_remarks() as remarks:
        for window in sample_windows(layer, count):
            patch = layer.read(window)
            patches.append(patch.ravel())
            edges = zip(
                (patch[0], patch[-1], patch[:, 0], patch[:, -1]), window, layer.grid.window, strict=True
            )
            rim += [line for line, side, outer in edges if side == outer]
    return Sample(np.concatenate(patches), np.concatenate(rim), tuple(sorted(remarks)))


def codings_of(layer: Layer) -> list[Coding]:
    """How the files or the array behind a layer store their values."""
    if isinstance(layer, Mosaic):
        return [coding for tile in layer.tiles for coding in codings_of(tile)]
    if isinstance(layer, Decoded):
        return [layer.coding]
    return codings_of(layer.source) if isinstance(layer, DerivedLayer) else []


def _thin(values: np.ndarray) -> np.ndarray:
    values = values[:: values.size // 50_000 | 1]
    return values[~np.isnan(values)]


def _zeros_look_like_fill(values: np.ndarray, rim: np.ndarray, coding: Coding) -> bool:
    """Zeros swamp a map of measurements, or they line its edge and no measurement comes near them."""
    others = values[values != 0]
    share = 1 - others.size / values.size
    if share < 0.01:
        return False
    measured = np.unique(others).size > 32 or bool((others % 1).any())
    if share > 0.9 and (measured or (not others.size and coding.stored.kind == "f" and bool(coding.nodata))):
        return True
    if not measured or not rim.size or np.mean(rim == 0) < 0.2:
        return False
    # Resampling smears a frame of fill into the values beside it, so a whole frame excuses a few low ones.
    framed = np.mean(rim == 0) > max(0.9, share)
    lowest, middle = np.quantile(others, [0.05 if framed else 0.002, 0.5])
    return bool(lowest > 0.25 * middle > 0)


def _stands_apart(values: np.ndarray, fill: float) -> bool:
    """Whether a value is common, and lies well beyond all the others."""
    others = values[values != fill]
    if others.size > 0.995 * values.size or np.unique(others).size < 8:
        return False
    if fill == -1:  # The usual mark in heights and cover, however near it lies to them.
        return bool(others.min() >= 0)
    return bool(max(others.min() - fill, fill - others.max()) > 0.5 * np.ptp(others))


def doubts(layer: Layer, sample: Sample) -> list[str]:
    """Warnings about values that count as data but look like fill."""
    coding = codings_of(layer)[0]
    values, rim = _thin(sample.values), _thin(sample.rim)
    if not values.size:
        return []
    if coding.is_scaled:
        values, rim = ((each.astype(np.float64) - coding.offset) / coding.scale for each in (values, rim))
        values, rim = values.round(1), rim.round(1)
    ends = values.min(), values.max()
    suspects = [fill for fill in _DOUBTFUL_FILLS if fill in ends and _stands_apart(values, fill)]
    if _zeros_look_like_fill(values, rim, coding):
        suspects.append(0)
    return [
        f"{layer.name} holds {fill} in {np.mean(values == fill):.0%} of the pixels sampled, and {fill} may be "
        f"fill. It counts as data unless you set nodata={fill}. If it is real, nodata=[] stops this warning."
        for fill in suspects
    ]


@dataclass(frozen=True)
class Description:
    """What was understood of a raster. The range and shares are those of the `sampled` pixels."""

    name: str
    grid: Grid
    stored: str
    nodata: tuple[float, ...]
    scale: float
    offset: float
    sampled: int
    minimum: float
    maximum: float
    mean: float
    missing_share: float
    notes: tuple[str, ...]

    def rows(self) -> list[tuple[str, str]]:
        """Labels and texts to print."""
        whole = self.sampled == self.grid.window.size
        values = f"{self.minimum:.6g} to {self.maximum:.6g}, mean {self.mean:.6g}"
        scaling = f", × {self.scale:g} + {self.offset:g}" if (self.scale, self.offset) != (1, 0) else ""
        return [
            ("grid", str(self.grid)),
            ("stored as", self.stored + scaling),
            ("nodata", ", ".join(f"{code:.10g}" for code in self.nodata) or "none declared"),
            ("values", values if self.missing_share < 1 else "none found"),
            (
                "missing",
                f"{self.missing_share:.1%} of {'all' if whole else 'a sample of'} {self.sampled:,} pixels",
            ),
        ]

    def __str__(self) -> str:
        return "\n".join([self.name, *(f"  {label}: {text}" for label, text in self.rows()), *self.notes])


def describe(layer: Layer) -> Description:
    """A layer's grid, coding and sampled values. A mosaic lists every tile's nodata and the first's scale."""
    sample, codings = take_sample(layer, 96), codings_of(layer) or [Coding(layer.name, layer.dtype)]
    valid = sample.values[~np.isnan(sample.values)]
    ends = (valid.min(), valid.max(), valid.mean(dtype=np.float64)) if valid.size else (np.nan,) * 3
    return Description(
        name=layer.name,
        grid=layer.grid,
        stored=", ".join(dict.fromkeys(coding.stored.name for coding in codings)),
        nodata=tuple(np.unique([code for coding in codings for code in coding.nodata]).tolist()),
        scale=codings[0].scale,
        offset=codings[0].offset,
        sampled=sample.values.size,
        minimum=float(ends[0]),
        maximum=float(ends[1]),
        mean=float(ends[2]),
        missing_share=1 - valid.size / sample.values.size,
        notes=tuple(dict.fromkeys([*layer.notes, *sample.remarks])),
    )
