"""Numbers and names as the reader sees them."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sylvar._result import ALL

UNKNOWN = "unknown"
WHOLE = "Whole area"


def fixed(value: float, decimals: int) -> str:
    """A number with thousands marked and a true minus sign. Negative `decimals` round to tens or more."""
    if not math.isfinite(value):
        return UNKNOWN
    return f"{round(float(value), decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def _decimals_for(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0


def significant(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, and every digit before the point."""
    if value and abs(value) < 1e-5:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    return fixed(value, max(_decimals_for(value, digits), 0))


def plain(value: float, digits: int = 4) -> str:
    """The same without trailing zeros, for ticks and settings."""
    text = significant(round(value, 12), digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def percent(share: float) -> str:
    """A share that is never rounded to nothing or to everything."""
    if not math.isfinite(share):
        return UNKNOWN
    if 0 < share < 0.001 or 0.999 < share < 1 - 1e-9:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.99 < share <= 0.999 else f"{share:.0%}"


def when(condition: object, text: str) -> str:
    """A part of a sentence that is said only sometimes."""
    return text if condition else ""


def counted(count: float, noun: str) -> str:
    """As in "1 zone" and "3,000 zones"."""
    return f"{count:,.0f} {noun}{when(count != 1, 's')}"


def listing(items: Sequence[str], most: int = 5) -> str:
    """As in "A, B and C", or "A, B and 7 more"."""
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


@dataclass(frozen=True)
class Rounding:
    """One number of decimals for values that are read together, after division by `scale`."""

    decimals: int
    scale: float = 1.0

    @classmethod
    def to_suit(cls, values: ArrayLike, errors: ArrayLike, scale: float = 1.0) -> "Rounding":
        """Two digits of the usual standard error and one of the least; without errors, three of the usual value."""
        sizes, spreads = (abs(np.atleast_1d(np.asarray(each, float))) / scale for each in (values, errors))
        sizes, spreads = sizes[sizes > 0], spreads[spreads > 0]
        usual = float(np.median(sizes)) if sizes.size else 1.0
        if not spreads.size:
            return cls(max(_decimals_for(usual, 3), 0), scale)
        wanted = max(_decimals_for(float(np.median(spreads)), 2), _decimals_for(float(spreads.min()), 1))
        return cls(max(min(wanted, _decimals_for(usual, 6)), 0), scale)

    def no_finer_than(self, value: float, digits: int) -> "Rounding":
        """The same, with fewer decimals where these would show more than `digits` digits of a value."""
        most = max(_decimals_for(value / self.scale, digits), 0) if math.isfinite(value) else self.decimals
        return Rounding(min(self.decimals, most), self.scale)

    def __call__(self, value: float) -> str:
        return fixed(value / self.scale, self.decimals)

    def error(self, value: float) -> str:
        """A standard error, which must not read as 0 unless it is."""
        least = 10.0**-self.decimals
        return f"<{fixed(least, self.decimals)}" if 0 < value / self.scale <= least / 2 else self(value)

    def span(self, low: float, high: float) -> str:
        return f"{self(low)} to {self(high)}" if math.isfinite(low + high) else UNKNOWN


def magnitude(value: float) -> tuple[float, str]:
    """A divisor that keeps a total short, and the word that then goes before its unit."""
    steps = ((1e6, 1e6, "million "), (1e4, 1e3, "thousand "))
    return next(((scale, word) for least, scale, word in steps if abs(value) >= least), (1.0, ""))


def short_units(units: str) -> str:
    """Units without the remark on roots, which is said once and not beside every number."""
    return units.removesuffix(", roots included").replace("CO2e", "CO₂e")


def with_units(text: str) -> str:
    """Text in which no line break can part a number from its unit."""
    return re.sub(r"(?<=\d) (?=(?:Mg|ha|m|pixels|million|thousand)\b)|(?<=\bMg) (?=C)", "\u00a0", text)


def zone_name(zone: object) -> str:
    return WHOLE if zone == ALL else str(zone)


def label(text: str, most: int = 200, lines: int = 1) -> str:
    """Text for matplotlib, with `$` meaning itself, and cut in the middle to `lines` of about `most` letters."""
    text = re.sub(r"[\s\x00-\x1f\x7f-\x9f\ufffe\uffff]+", " ", str(text))
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    most = most * len(text) // (len(text) + wide) if wide else most
    parts = textwrap.wrap(text, most) if lines > 1 else [text]
    *first, last = [*parts[: lines - 1], " ".join(parts[lines - 1 :])]
    if len(last) > most:
        last = f"{last[: most - 1 - most // 3]}…{last[-(most // 3) :]}"
    return "\n".join([*first, last]).strip().replace("$", r"\$")
