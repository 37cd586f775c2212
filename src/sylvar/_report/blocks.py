"""The parts that a report is made of. They hold plain text, which the template escapes."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import matplotlib.style
import numpy as np
import PIL.Image
from matplotlib.figure import Figure

from sylvar._report.numbers import when

NARROW, WIDE = 4.2, 8.4
# More rows than this would make the page slow to open, and the CSV files have them all.
MOST_ROWS = 5000

_STYLE = {
    "font.size": 10,
    "svg.fonttype": "none",  # The browser sets the text, so that names in any script can be read.
    "svg.hashsalt": "sylvar",
    "axes.linewidth": 0.6,
    "legend.fontsize": 9.5,
}


@dataclass(frozen=True)
class Text:
    """`style` is "plain", "lead", "heading" or "code"."""

    kind: ClassVar = "text"
    text: str
    style: str = "plain"


@dataclass(frozen=True)
class Bullets:
    """With a `title` it is a box that asks for attention."""

    kind: ClassVar = "bullets"
    items: Sequence[str]
    title: str = ""


@dataclass(frozen=True)
class Facts:
    """Names and values. If `wordy`, the values are sentences."""

    kind: ClassVar = "facts"
    items: Sequence[tuple[str, str]]
    wordy: bool = False


@dataclass(frozen=True)
class Table:
    """`columns` are (name, unit). The first names the row, the last `words` hold text, and the others numbers.

    A newline in a number's cell starts a smaller second line. A long table that is `secondary` starts folded.
    """

    kind: ClassVar = "table"
    caption: str
    columns: Sequence[tuple[str, str]]
    rows: Sequence[Sequence[str]]
    note: str = ""
    words: int = 0
    secondary: bool = False
    first_is_whole: bool = False

    @property
    def numbers(self) -> int:
        return len(self.columns) - 1 - self.words

    @property
    def numbers_a_line(self) -> int:
        """On a phone, where more than five numbers take several lines."""
        return max(self.numbers, 1) if self.numbers <= 5 else 3


@dataclass(frozen=True)
class Image:
    """Data URLs. `narrow` is a second drawing for phones, of one that is as wide as the page."""

    source: str
    alt: str
    narrow: str = ""


@dataclass(frozen=True)
class Picture:
    kind: ClassVar = "picture"
    caption: str
    images: Sequence[Image]


Block = Text | Bullets | Facts | Table | Picture


@dataclass(frozen=True)
class Section:
    key: str
    title: str
    blocks: Sequence[Block]


def cut_note(rows: int, file: str) -> str:
    """What to say under a table of which only the first `MOST_ROWS` rows are given."""
    return when(rows > MOST_ROWS, f" Only the first {MOST_ROWS:,} of {rows:,} rows are here; {file} has all.")


def drawing(draw: Callable[[Any], object], size: tuple[float, float]) -> str:
    """An SVG data URL of what `draw` puts on new axes, whatever the user's own matplotlib settings."""
    text = io.StringIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(
            text, format="svg", dpi=170, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    svg = text.getvalue()
    # Laid out in matplotlib's own wide font, so the text fits in whichever of these the reader has.
    svg = re.sub(
        r"""'DejaVu Sans'[^;"<>]*(?=[;"])""", "Helvetica, Arial, sans-serif", svg[svg.index("<svg") :]
    )
    svg = re.sub(r'(?<=href="data:image/png;base64,)[^"]+', lambda found: _with_palette(found[0]), svg)
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.encode(errors='replace')).decode()}"


def _with_palette(png: str) -> str:
    """A PNG in base64 with one byte a pixel instead of four. Up to 256 colours, as on the maps, stay exact."""
    picture, smaller = PIL.Image.open(io.BytesIO(base64.b64decode(png))).convert("RGBA"), io.BytesIO()
    colours, codes = np.unique(np.asarray(picture).view(np.uint32), return_inverse=True)
    if len(colours) <= 256:
        picture = PIL.Image.frombytes("P", picture.size, codes.astype(np.uint8).tobytes())
        picture.putpalette(colours.tobytes(), "RGBA")
    else:
        picture = picture.quantize(64, PIL.Image.Quantize.FASTOCTREE)
    picture.save(smaller, "PNG")
    return base64.b64encode(smaller.getvalue()).decode()


def wide_image(draw: Callable[[Any], object], height: float, legend_entries: int, alt: str) -> Image:
    """A chart as wide as the page, and again for a phone. `height` is in inches, without the legend."""
    wide, narrow = (
        drawing(draw, (width, height + 0.22 * -(-legend_entries // columns)))
        for width, columns in ((WIDE, 4), (NARROW, 2))
    )
    return Image(wide, alt, narrow)
