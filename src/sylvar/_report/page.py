"""``report.html``: one page that needs no other file and no network."""

import base64
import hashlib
import os
from importlib import resources
from itertools import count

import jinja2

from sylvar._io.output.atomic import atomic_path
from sylvar._report.answer import answer_section, zone_section
from sylvar._report.assumptions import assumption_section
from sylvar._report.blocks import Section
from sylvar._report.design import design_section
from sylvar._report.findings import findings_of
from sylvar._report.fit import fit_section
from sylvar._report.maps import map_section
from sylvar._report.numbers import with_units
from sylvar._report.record import methods_section, repeat_section
from sylvar._report.results import Results
from sylvar._report.variance import variance_section
from sylvar._report.verdicts import verdict_section


def write_report(results: Results, path: str | os.PathLike[str]) -> None:
    """Write the report of a run. Its rasters must still be where `results.rasters` says."""
    page = render(_title(results), results, sections_of(results))
    with atomic_path(path) as temporary:
        # A file name that is not valid Unicode must not cost a finished run its report.
        temporary.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def sections_of(results: Results) -> list[Section]:
    """Those sections for which the job gave something, in the order in which they are read."""
    findings = findings_of(results)
    sections = (
        answer_section(results, findings),
        zone_section(results, findings),
        map_section(results, findings),
        variance_section(results, findings),
        fit_section(results, findings),
        design_section(results),
        verdict_section(results),
        assumption_section(results, findings),
        methods_section(results, findings),
        repeat_section(results),
    )
    return [section for section in sections if section]


def _title(results: Results) -> str:
    if results.estimates is None:
        return "Sample design" if results.design else "Model fit"
    if "/ha" not in results.units:
        return "Forest estimate"
    kind = results.settings.get("output", {}).get("units", "biomass")
    return f"Forest {'biomass' if kind == 'biomass' else 'carbon'} estimate"


def render(title: str, results: Results, sections: list[Section]) -> str:
    folder = resources.files("sylvar._report") / "template"
    template, style, script = ((folder / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["with_units"] = with_units
    return environment.from_string(template).render(
        title=title,
        results=results,
        sections=sections,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        next_table=count(1).__next__,
        next_figure=count(1).__next__,
    )
