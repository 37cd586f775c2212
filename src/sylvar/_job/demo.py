"""The demo: a simulated landscape, and a job that takes it through every step."""

import os
from pathlib import Path

from sylvar._errors import OutputError
from sylvar._io.output.atomic import write_text
from sylvar.simulate._landscape import FILES, Landscape, landscape

SIZE = 2048
JOB = """\
# Written by `sylvar demo`. Change anything, then run it with `sylvar run job.toml`.
seed = 1

[domain]
mask = "inputs/forest.tif"
zones = "inputs/zones.gpkg"
zone_field = "name"

[predictors]
height = "inputs/height.tif"

[plots]
path = "inputs/plots.csv"
probability_sample = true           # they were drawn at random from the forest
strata = "inputs/strata.tif"

[model]
formula = "agb ~ height"
form = "power"
variance = "proportional"
correlation_range = 200             # metres

[shots]
path = "inputs/shots.csv"
formula = "agb ~ 0 + I(lorey**2)"
variance = "proportional"
curve = "hilbert"

[coarse]
path = "inputs/coarse_biomass.tif"
exact = true                        # ask whether the map, as it stands, agrees with ours

[output]
maps = true
"""


def write_demo(folder: Path) -> tuple[Path, Landscape]:
    """Write ``job.toml`` and the landscape under ``inputs``, unless that would replace a user's files."""
    job, inputs = folder / "job.toml", folder / "inputs"
    if os.path.lexists(job):
        if not (os.path.isfile(job) and job.read_bytes() == JOB.encode()):
            raise OutputError(
                f"{job} is not the demo's own. Run it with `sylvar run`, or choose another --out."
            )
    elif taken := [name for name in FILES.values() if os.path.lexists(inputs / name)]:
        raise OutputError(f"{inputs} already holds {', '.join(taken)}. Choose another folder with --out.")
    write_text(JOB, job)
    return job, landscape(inputs, size=SIZE)
