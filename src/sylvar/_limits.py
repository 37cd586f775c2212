"""The documented limits. Each lies well above real use, so passing one points to a mistake."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sylvar._errors import LimitError


class Limit(NamedTuple):
    """The largest value allowed, what it counts, and what a user can do about it."""

    maximum: float
    unit: str
    cure: str


def _machine_memory() -> float:
    """Bytes of memory in this machine, or in this container if that is less."""
    sizes = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(size for size in sizes if size > 0)


TEXT_BYTES = Limit(10**8, "bytes", "Check that this is the right file.")
TABLE_BYTES = Limit(2 * 10**10, "bytes", "Split the table, or keep only the columns that you need.")
TABLE_ROWS = Limit(2 * 10**8, "rows", "Keep only the rows inside your area.")
TABLE_COLUMNS = Limit(20_000, "columns", "Check the delimiter, or keep only the columns that you need.")
UNZIPPED_BYTES = Limit(2 * 10**10, "bytes unzipped", "Unzip it yourself and give the file inside.")
WORKBOOK_BYTES = Limit(2 * 10**9, "bytes unzipped", "Save the sheet as CSV or Parquet.")
FORMULA_LENGTH = Limit(10_000, "characters", "Compute long expressions as columns or rasters first.")
FORMULA_NESTING = Limit(30, "levels of nesting", "Compute deep expressions as columns or rasters first.")
MODEL_TERMS = Limit(500, "terms", "Use fewer predictors, or merge rare categories.")
INTERACTION_ORDER = Limit(6, "factors", "Compute the product inside I(), or drop the highest interactions.")
POLYNOMIAL_DEGREE = Limit(12, "degrees", "Use a lower degree, or a learner.")
RESAMPLES = Limit(5000, "resamples", "A few hundred are enough for a standard error.")
ZONES = Limit(10**6, "zones", "Check the field that names the zones, or run them in batches.")
DESIGN_PIXELS = Limit(10**13, "pixels", "Give a coarser resolution, in metres.")
COARSE_CELLS = Limit(2 * 10**7, "cells", "Compare fewer zones at once, or leave out the coarse error.")
CORRELATED_ROWS = Limit(15_000, "rows", "Split it into groups that can be taken as independent.")
CANOPY_BLOCK = Limit(10**8, "cells", "Use a smaller block_size or max_crown_radius, or coarser cells.")
MEMORY = Limit(_machine_memory(), "bytes of memory", "Ask for less at once, or use a larger machine.")


def check(value: float, limit: Limit, subject: str) -> None:
    """Refuse a `value` past `limit`. `subject` opens the message: "plots.csv", "The formula"."""
    if value > limit.maximum:
        raise LimitError(
            f"{subject} comes to {value:,.0f} {limit.unit}, and the limit is {limit.maximum:,.0f}. {limit.cure}"
        )
