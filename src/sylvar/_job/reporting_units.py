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
    # A formula's response is taken to be biomass, but a column that is merely averaged is often a height.
    value = job.shots.value if job.shots else None
    if value and not _BIOMASS.search(value):
        if results.biomass is None and results.response is None:
            results.units = f"units of {value}"
        else:
            warn(
                f"The rows from the shots are means of {value}. Unless that is in {results.units}, they differ in kind."
            )
    output = job.output
    if output.units == "biomass" and not output.given("root_shoot", "level"):
        return
    factors = output.pick("carbon_fraction", "carbon_fraction_sd", "root_shoot", "root_shoot_sd")
    results.estimates.attrs = {"units": results.units, "level": output.level}
    to = None if output.units == "biomass" else output.units
    results.estimates = convert(results.estimates, to, **factors)
    results.units = results.estimates.attrs["units"]
    results.notes += results.estimates.attrs["notes"]
