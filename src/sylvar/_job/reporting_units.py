"""The units in which a job's estimates are reported."""

import re

from sylvar._errors import warn
from sylvar._job.settings import Settings
from sylvar._report.results import Results
from sylvar.estimate._convert import convert

_BIOMASS = re.compile(r"agb|biomass", re.IGNORECASE)


def settle_units(job: Settings, results: Results) -> None:
    """Name the units, and convert the estimates where [output] asks for it. Maps and their test are left alone."""
    if results.estimates is None:
        return
    _name_units(job, results)
    output = job.output
    if output.units == "biomass" and not output.given("root_shoot", "level"):
        return
    factors = output.pick("carbon_fraction", "carbon_fraction_sd", "root_shoot", "root_shoot_sd")
    results.estimates.attrs = {"units": results.units, "level": output.level}
    to = None if output.units == "biomass" else output.units
    results.estimates = convert(results.estimates, to, **factors)
    results.units = results.estimates.attrs["units"]
    results.notes += results.estimates.attrs["notes"]


def _name_units(job: Settings, results: Results) -> None:
    """A formula's response is taken to be biomass, but a column that is merely averaged is often a height."""
    sections = {"plots": job.plots, "shots": job.shots}
    averaged = {name: section.value for name, section in sections.items() if section and section.value}
    doubtful = {name: value for name, value in averaged.items() if not _BIOMASS.search(value)}
    model = results.model or results.shot_model
    if model and not _BIOMASS.search(model._response.text):
        results.notes.append(f"{model._response.text} is taken to be biomass in {results.units}.")
    is_converted = job.output.units != "biomass" or job.output.given("root_shoot")
    has_others = model or results.biomass is not None or len(set(averaged.values())) > 1
    if doubtful and not has_others and not is_converted:
        results.units = f"units of {next(iter(doubtful.values()))}"
        return
    results.doubtful = list(doubtful)
    for name, value in doubtful.items():
        warn(
            f"The rows from the {name} are means of {value}, which is taken to be biomass in {results.units}."
        )
