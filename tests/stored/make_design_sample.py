"""Writes the stored design of the current format. Earlier ones stay, to prove that they still load."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from design_oracles import forest_and_shots, placed

import sylvar as sv
from sylvar._raster.design.save import FORMAT_VERSION

mask, shots = forest_and_shots((40, 50), 300)
design = sv.design_sample(placed(mask), shots[["id", "x", "y", "height"]], "peano", 7, remainder="merge")
design.save(Path(__file__).with_name(f"design-v{FORMAT_VERSION}.zip"))
print(design, design.sample["id"].sum())
