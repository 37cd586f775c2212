"""Which sections and keys go together. Nothing that a job file says is passed over in silence."""

from collections.abc import Iterator

from sylvar._job.settings import CORRELATION_KEYS, Settings


def contradictions(job: Settings) -> list[str]:
    """A sentence for each setting that asks for something which the job, as it stands, cannot give."""
    rules = (_sections, _domain, _plots, _model, _shots, _correlations, _output)
    return [problem for rule in rules for problem in rule(job)]


def idle_settings(job: Settings) -> Iterator[str]:
    """A sentence for each setting that does no harm, but has no effect either."""
    if job.plots and not (job.model or job.plots.probability_sample or (job.shots and job.shots.formula)):
        yield "[plots] is not used: no formula is fitted on them, and probability_sample is not true."
    if job.model and not job.predictors:
        yield "[model] is fitted and saved, but predicts no map, since there are no [predictors]."
    if (job.domain.mask or job.domain.zones) and not (
        job.map or job.predictors or job.shots or job.is_survey
    ):
        yield "[domain] is not used: there is no map, shot or probability sample to estimate from."
    if not (job.has_map or job.shots or job.is_survey) and (
        keys := job.output.given("level", "units", "root_shoot")
    ):
        yield f"[output] {', '.join(keys)} is not used, since there is no estimate."
    if job.output.given("format") and not (job.output.maps or job.output.stored_map):
        yield "[output] format is not used, since no map is written."


def _needs(section: str, keys: list[str], what: str) -> Iterator[str]:
    """The sentence for keys that are set without what they depend on, if there are any."""
    if keys:
        yield f"[{section}] {', '.join(keys)} needs {what}. Add that, or remove {' and '.join(keys)}."


def _sections(job: Settings) -> Iterator[str]:
    if job.map and (job.model or job.predictors):
        yield "[map] stands instead of [predictors] and [model]. Keep one or the other."
    elif job.predictors and not (job.model or (job.shots and job.shots.formula)):
        yield "[predictors] needs a [model] with a formula. For a raster that is already biomass, use [map]."
    if job.model and not job.plots:
        yield "[model] needs [plots] to be fitted on. Add them."
    if job.coarse and not job.has_map:
        yield "[coarse] needs a fine map to be tested against. Add [map], or [predictors] and [model]."
    if job.first_phase and not (job.model and job.predictors):
        yield "[first_phase] links plots to rasters, and needs [plots], [predictors] and [model]. Add them."
    if not (
        job.model or job.map or job.shots or job.predictors or job.coarse or job.first_phase or job.is_survey
    ):
        yield "There is nothing to compute. Add [model], [map] or [shots]; `sylvar init` writes an example."


def _domain(job: Settings) -> Iterator[str]:
    if not job.domain.mask:
        yield from _needs("domain", job.domain.given("forest"), "a mask")
    if not job.domain.zones:
        yield from _needs("domain", job.domain.given("zone_field"), "zones")


def _plots(job: Settings) -> Iterator[str]:
    if not (plots := job.plots):
        return
    if not plots.probability_sample:
        yield from _needs("plots", plots.given("value"), "probability_sample = true")
        if not (job.model and job.model.learner):
            yield from _needs(
                "plots", plots.given("strata", "cluster"), "probability_sample = true, or a learner"
            )
    elif plots.value and job.model:
        yield "[plots] value stands instead of the left side of the [model] formula. Remove it."
    elif not (plots.value or job.model or (job.shots and job.shots.formula)):
        yield '[plots] probability_sample needs the measured column. Name it, as in value = "agb".'


def _model(job: Settings) -> Iterator[str]:
    if not (model := job.model):
        return
    if not model.learner:
        yield from _needs("model", model.given("resamples"), "a learner")
    elif model.form != "linear" or model.variance != "constant" or model.select:
        keys = ", ".join(model.given("form", "variance", "select"))
        yield f"[model] {keys} cannot go with a learner, which finds its own form. Remove one or the other."
    if model.correlation_range == "fit" and model.given("correlation_nugget"):
        yield '[model] correlation_range = "fit" finds the nugget too. Remove correlation_nugget.'


def _shots(job: Settings) -> Iterator[str]:
    if not (shots := job.shots):
        return
    if shots.formula and shots.value:
        yield "[shots] has both formula and value. Keep the one that gives what you want the mean of."
    if not shots.formula:
        yield from _needs("shots", shots.given("form", "variance", "match_distance"), "a formula")
    elif not job.plots:
        yield "[shots] formula needs [plots] to be fitted on. Add them, or give value for a plain mean."
    if not job.domain.mask:
        yield from _needs("shots", shots.given("curve", "resolution", "remainder"), "a mask in [domain]")


def _correlations(job: Settings) -> Iterator[str]:
    for name, section in (("model", job.model), ("map", job.map), ("coarse", job.coarse)):
        if section and section.correlation_range is None:
            yield from _needs(name, section.given(*CORRELATION_KEYS), "a correlation_range")
    if job.coarse and job.coarse.exact and job.coarse.sd is not None:
        yield "[coarse] cannot be exact and have an sd. Keep one of them."


def _output(job: Settings) -> Iterator[str]:
    output = job.output
    if output.stored_map and not job.has_map:
        yield from _needs("output", ["stored_map"], "a map, from [map] or from [predictors] and [model]")
    if output.units == "biomass":
        keys = output.given("carbon_fraction", "carbon_fraction_sd")
        yield from _needs("output", keys, 'units = "carbon" or "co2e"')
    if not output.given("root_shoot"):
        yield from _needs("output", output.given("root_shoot_sd"), "root_shoot")
