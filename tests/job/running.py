"""Running the command line inside a test, on small jobs."""

import io
import json
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from sylvar._cli import main

# Sections for the files of `sv.simulate.landscape`, in a folder "inputs" beside the job.
DOMAIN = '[domain]\nmask = "inputs/forest.tif"\nzones = "inputs/zones.gpkg"\n'
PLOTS = '[plots]\npath = "inputs/plots.csv"\n'
PREDICTORS = '[predictors]\nheight = "inputs/height.tif"\n'
MODEL = '[model]\nformula = "agb ~ height"\n'
SHOTS = '[shots]\npath = "inputs/shots.csv"\n'
COARSE = '[coarse]\npath = "inputs/coarse_biomass.tif"\n'
MAP = '[map]\npath = "inputs/true_biomass.tif"\n'
MODELLED = DOMAIN + PREDICTORS + PLOTS + MODEL
NO_MAPS = "[output]\nmaps = false\n"
WASHINGTON = """
[domain]
zones = "{data}/washington/counties.gpkg"
zone_field = "county"
[predictors]
cover = "{data}/washington/tree_cover_2020_5km.tif"
[plots]
path = "{data}/washington/wa_unit_plots.csv"
{plots}
[model]
formula = "agb_live_mg_ha ~ cover"
correlation_range = 20000
"""


@dataclass
class Outcome:
    code: int
    stdout: str
    stderr: str
    out: Path | None = None

    def table(self, name="estimates.csv"):
        assert self.code == 0, self.stderr
        return pd.read_csv(self.out / name, dtype={"zone": str})

    def rows(self, estimator="model_based"):
        table = self.table()
        return table[table.estimator == estimator].set_index("zone")

    def json(self, name="run.json"):
        assert self.code == 0, self.stderr
        return json.loads((self.out / name).read_text("utf-8"))

    def refused(self, *words):
        """Exit 2 with one message that holds the words, and no traceback."""
        assert self.code == 2, self.stderr
        assert self.stderr.count("error: ") == 1 and "Traceback" not in self.stderr, self.stderr
        for word in words:
            assert word in self.stderr[self.stderr.index("error: ") :]


def sylvar(*arguments, report=False):
    """The report's figures cost ten times as much as a small job, so it stays blank unless asked for."""
    stdout, stderr = io.StringIO(), io.StringIO()
    blank = mock.patch("sylvar._job.run.write_report", lambda _, path: path.touch())
    with (
        nullcontext() if report else blank,
        redirect_stdout(stdout),
        redirect_stderr(stderr),
        pytest.raises(SystemExit) as end,
    ):
        main([str(argument) for argument in arguments])
    return Outcome(end.value.code, stdout.getvalue(), stderr.getvalue())


def write_job(folder, text):
    (folder / "job.toml").write_text(text, "utf-8")
    return folder / "job.toml"


def run(folder, text, *options, out="out", report=False):
    outcome = sylvar("run", write_job(folder, text), "--out", folder / out, *options, report=report)
    outcome.out = folder / out
    return outcome


def contents(folder):
    """The bytes of every visible file."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
