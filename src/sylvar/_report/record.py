"""The last two sections: the methods with their sources, and what is needed to repeat the run."""

import json
from collections.abc import Mapping
from typing import Any

from sylvar._report.blocks import Block, Bullets, Facts, Section, Table, Text
from sylvar._report.estimators import estimator_of
from sylvar._report.findings import Findings
from sylvar._report.numbers import when
from sylvar._report.results import Results

_REFERENCES = {
    "Healey et al. 2012": (
        "Healey, S. P., Patterson, P. L., Saatchi, S., Lefsky, M. A., Lister, A. J. and Freeman, E. A. (2012). A "
        "sample design for globally consistent biomass estimation using lidar data from the Geoscience Laser "
        "Altimeter System (GLAS). Carbon Balance and Management 7, 10. doi:10.1186/1750-0680-7-10"
    ),
    "McRoberts et al. 2019": (
        "McRoberts, R. E., Næsset, E., Liknes, G. C., Chen, Q., Walters, B. F., Saatchi, S. and Herold, M. (2019). "
        "Using a finer resolution biomass map to assess the accuracy of a regional, map-based estimate of forest "
        "biomass. Surveys in Geophysics 40, 1001–1015. doi:10.1007/s10712-019-09507-1"
    ),
    "SAR Handbook 2019": (
        "SAR Handbook (2019). The SAR Handbook: Comprehensive Methodologies for Forest Monitoring and Biomass "
        "Estimation, chapter 7."
    ),
}
_MOST_FILES = 200


def methods_section(results: Results, findings: Findings | None) -> Section:
    said = [f"The analysis was made with sylvar {results.version}."]
    said += [_model_method(model) for model in (results.model, results.shot_model) if model]
    if results.design:
        said.append(
            "Forest pixels were ordered along a space-filling curve and cut into the smallest equal segments that "
            "each hold a shot, and one shot was drawn in each (Healey et al. 2012)."
        )
    paragraphs = [said, _estimate_methods(findings) if findings else []]
    if results.comparison is not None:
        paragraphs[-1].append(
            "The coarse map was tested against the fine one by the difference of their means over the same cells, "
            "divided by its standard error, with 2 as the critical value (McRoberts et al. 2019)."
        )
    texts = [" ".join(filter(None, each)) for each in paragraphs if each]
    blocks: list[Block] = [*map(Text, texts)] if len(said) > 1 else [Text(" ".join(texts))]
    if cited := [reference for key, reference in _REFERENCES.items() if key in " ".join(texts)]:
        blocks += [Text("References", "heading"), Bullets(cited)]
    return Section("methods", "Methods", blocks)


def _model_method(model: Any) -> str:
    if model.form == "learner":
        return (
            f"A learner for {model.formula} was refitted on bootstrap resamples of the plots, and its residual error "
            "was taken from out-of-bag predictions (McRoberts et al. 2019)."
        )
    how = "least squares" if model.form == "linear" else "nonlinear least squares"
    if model.variance == "proportional":
        how = (
            f"reweighted {how}, with a residual standard deviation proportional to the prediction "
            "(McRoberts et al. 2019)"
        )
    return f"The {model.form} model {model.formula} was fitted to the plots by {how}."


def _estimate_methods(findings: Findings) -> list[str]:
    known = findings.whole["se"].notna()
    said = [
        "The map's mean weights pixels by their ground area (McRoberts et al. 2019); its error is unknown."
        if name == "model_based" and not known[name]
        else estimator_of(name).method
        for name in findings.whole.index
    ]
    if known.any():
        said.append(
            f"Intervals are at the {findings.level} level and use Student's t, or the normal distribution for a map "
            "without a model."
        )
    if any(estimator_of(name).unit == "plot" for name in findings.whole.index[known]):
        said.append("Those from probability plots are corrected for skewness by Hall's transformation.")
    return said


def repeat_section(results: Results) -> Section:
    facts = [
        ("Program", f"sylvar {results.version}"),
        ("Started", results.started.replace("T", " ").replace("+00:00", " UTC")),
        ("Seed", str(results.seed)),
    ]
    blocks: list[Block] = [
        Text(
            "With this version, the job file and the inputs below, the command gives the same numbers. The CSV "
            "files beside this report hold them in full precision, and run.json lists the libraries' versions."
        ),
        Text(results.command, "code"),
        Facts(facts),
    ]
    if results.job_text.strip():
        blocks += [Text("Job file", "heading"), Text(results.job_text.strip(), "code")]
    blocks += [
        Text("Settings, with the defaults filled in", "heading"),
        Facts(_settings(results.settings), wordy=True),
    ]
    files = [(key, file) for key, each in results.inputs.items() for file in each]
    rows = [
        [key, "unknown" if file["bytes"] is None else f"{file['bytes']:,}", _identity(file)]
        for key, file in files[:_MOST_FILES]
    ]
    note = when(
        len(files) > _MOST_FILES, f"Only {_MOST_FILES} of {len(files):,} files are here; run.json has all."
    )
    columns = [("Input", ""), ("Size", "bytes"), ("File and fingerprint", "")]
    blocks += [Table("Input files", columns, rows, note, words=1, secondary=True)] * bool(rows)
    return Section("repeat", "Repeating this run", blocks)


def _identity(file: Mapping[str, Any]) -> str:
    fingerprint = (
        f"SHA-256 {file['sha256']}"
        if file["sha256"]
        else f"Version or last change: {file['modified'] or 'unknown'}"
    )
    return f"{file['path']}\n{fingerprint}"


def _settings(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each section's keys with the defaults filled in, less the paths, which the table of inputs gives."""

    def pairs(section: Mapping[str, Any], prefix: str = "") -> list[str]:
        found = []
        for key, value in section.items():
            if isinstance(value, Mapping):
                found += pairs(value, f"{prefix}{key}.")
            elif key != "path":
                found.append(f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}")
        return found

    sections = {name: pairs(section) for name, section in settings.items() if isinstance(section, Mapping)}
    return [(f"[{name}]", ", ".join(found)) for name, found in sections.items() if found]
