import json
import re
from importlib.resources import files
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from job.running import COARSE, DOMAIN, MAP, MODEL, MODELLED, PLOTS, PREDICTORS, SHOTS, run, write_job

import sylvar as sv
from sylvar._job.job_file import read_job
from sylvar._job.rules import contradictions
from sylvar._job.settings import Section, Settings

TEMPLATE = files("sylvar._job").joinpath("template.toml").read_text("utf-8")
UNCOMMENTED = re.sub(r"(?m)^# (?=\[|\w+ = )", "", TEMPLATE)
ACCENTED = MODELLED.replace("plots.csv", "forêt.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(tmp_path, encoding, end):
    clean = read_job(write_job(tmp_path, ACCENTED)).settings
    (tmp_path / "job.toml").write_bytes(ACCENTED.replace("\n", end).encode(encoding))
    assert read_job(tmp_path / "job.toml").settings == clean


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"C:\temp\new.tif"', "C:/temp/new.tif"),
        (r'"C:\Users\ann\b.tif"  # "quoted\n"', "C:/Users/ann/b.tif"),
        (r'"C:\\temp\\new.tif"', "C:/temp/new.tif"),
        (r"'C:\temp\new.tif'", "C:/temp/new.tif"),
        (r'"\\server\share\new.tif"', "//server/share/new.tif"),
        (r'"rasters\forest.tif"', "{}/rasters/forest.tif"),
        (r'"tiles\"', "{}/tiles/"),
        (r'{ path = "tiles\", crs = "EPSG:4326" }', "{}/tiles/"),
        (json.dumps('fôret "a"#.tif'), '{}/fôret "a"#.tif'),
        ('"https://127.0.0.1/a.tif"', "https://127.0.0.1/a.tif"),
    ],
)
def test_paths_as_people_write_them(tmp_path, written, meant):
    job = read_job(write_job(tmp_path, f"# it's a job\n[domain]\nmask = {written}\n"))
    assert Path(job.settings.domain.mask.path) == Path(meant.format(tmp_path))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MODEL + "corelation_range = 5", "Did you mean correlation_range?"),
        (MODEL + "range = 5", "Did you mean correlation_range?"),
        ("[Plot]", "Did you mean plots?"),
        (PLOTS + "curve = 'peano'", "key of [shots]"),
        (PLOTS + "seed = 2", "above the first section"),
        (DOMAIN + "nodata = 0", "Give it with its file"),
        (
            "[predictors]\nh = { path = 'a', bnad = 1 }",
            "[predictors] h.bnad is not a known key. Did you mean band?",
        ),
        (MAP + "sd = { path = 'a', bnad = 1 }", "Did you mean band?"),
        ("[predictors]\nh = 3", "a path"),
        ("[output]\nmaps = 'no'", "true or false"),
        ("[output]\nlevel = 95", "less than 1"),
        (MODEL + "form = 'Power'", "'linear' or 'power'"),
        (MODEL + "learner = 'os.system'", "random_forest"),
        (MODEL + "correlation_range = -1", "greater than or equal to 0"),
        (MODEL + "correlation_range = true", "a number"),
        (MODEL + "correlation_range = nan", "finite"),
        ("[model]", "[model] formula is missing"),
        ("plots = 'a.csv'", "is a section"),
        ("[plots]\npath = ' '", "path of a file"),
    ],
)
def test_a_faulty_key_is_named_with_its_cure(tmp_path, text, words):
    (problem,) = read_job(write_job(tmp_path, text)).problems
    assert words in problem


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("path = “a.csv”", "straight quotes"),
        ("path = a.csv", "double quotes"),
        ("radius = 12,6", "decimal point"),
    ],
)
def test_bad_syntax_names_the_line(tmp_path, line, cure):
    run(tmp_path, f"[plots]\n{line}\n").refused("job.toml, line 2", cure)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "nothing to compute"),
        (DOMAIN + PLOTS, "nothing to compute"),
        (MODELLED + MAP, "[map] stands instead"),
        (PREDICTORS, "needs a [model]"),
        (PREDICTORS + MODEL, "needs [plots]"),
        (COARSE, "needs a fine map"),
        (SHOTS + "value = 'lorey'", "needs a forest mask"),
        (DOMAIN + SHOTS + "formula = 'agb ~ lorey'", "needs [plots]"),
        (DOMAIN + SHOTS + "drop_degraded = true", "not GEDI"),
        (MAP + "[domain]\nforest = [1]", "forest needs a mask"),
        (MAP + PLOTS + "probability_sample = true", "measured column"),
        (MODELLED.replace(PLOTS, PLOTS + "cluster = 'plot'\n"), "cluster needs probability_sample"),
        (MODELLED + "learner = 'random_forest'\nform = 'power'", "cannot go with a learner"),
        (MODELLED + "correlation_nugget = 0.2", "needs a correlation_range"),
        (MODELLED + "[output]\ncarbon_fraction = 0.5", 'units = "carbon"'),
        (MODELLED.replace("agb ~", "log(agb) ~"), "[model] formula: a mean of log(agb)"),
        (DOMAIN + PLOTS + SHOTS + "formula = 'log(agb) ~ lorey'", "[shots] formula: a mean of log(agb)"),
        (MODELLED + "[first_phase]\npath = 'inputs/shots.csv'\nformula = 'lorey ~ height'", "same left side"),
        (MAP + "[domain]\nzones = 'inputs/height.tif'", "[domain] zones: "),
        (MODELLED.replace("~ height", "~ heigth"), "heigth has no raster"),
        (MODELLED.replace("~ height", "~ I(__import__('os').getpid())"), "[model] formula"),
    ],
)
def test_what_cannot_be_used_is_refused(site, text, words):
    run(site, text).refused(words)
    assert not (site / "out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (MAP + PLOTS, "[plots] is not used"),
        (MAP + "correlation_range = 50\n", "correlation_range is not used"),
        (PLOTS + "[model]\nformula = 'agb ~ lorey'\n", "predicts no map"),
        (
            MODELLED + SHOTS + "formula = 'lorey ~ height'\n",
            "predicts lorey, but [model] formula predicts agb",
        ),
        (PLOTS + MODEL + PREDICTORS + "spare = 'inputs/strata.tif'\n", "spare is in no formula"),
    ],
)
def test_what_is_idle_or_doubtful_is_said(site, text, words):
    outcome = run(site, text + "[output]\nmaps = false")
    assert words in outcome.stderr and words in " ".join(outcome.json()["warnings"])


def test_every_line_of_the_template_is_a_known_key(tmp_path):
    job = read_job(write_job(tmp_path, TEMPLATE))
    assert not job.problems and not contradictions(job.settings)
    whole = read_job(write_job(tmp_path, UNCOMMENTED))
    assert not whole.problems and whole.settings.first_phase and whole.settings.model.learner


def test_every_key_is_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/job-file.md").read_text("utf-8")

    def keys(kind):
        for child in kind.__subclasses__():
            yield from () if child is Settings else child.model_fields
            yield from keys(child)

    assert [key for key in keys(Section) if f"`{key}`" not in page] == []


VALUES = st.sampled_from(
    [
        '""',
        "0",
        "-1",
        "1e999",
        "nan",
        "9" * 5000,
        "true",
        "[]",
        "[[1]]",
        "{}",
        "{ path = 1 }",
        "{ a.b = [{}] }",
    ]
) | st.sampled_from(['"\\u0000"', '"~nobody/x"', "1979-05-27", "[" * 2000, '"fit"', '"*"', '"."', '"\\"'])


@st.composite
def damaged(draw, text):
    lines = text.split("\n")
    for place in draw(st.lists(st.integers(0, len(lines) - 1), min_size=1, max_size=3)):
        key, cut = lines[place].partition("=")[0], draw(st.integers(0, 30))
        lines[place] = draw(
            st.just("")
            | VALUES.map(f"{key}= ".__add__)
            | st.text(max_size=4).map(
                lambda noise, line=lines[place], at=cut: line[:at] + noise + line[at + 1 :]
            )
        )
    return "\n".join(lines).encode()


@settings(max_examples=200)
@given(content=damaged(UNCOMMENTED) | st.binary(max_size=60))
def test_damaged_job_files_raise_only_our_errors(tmp_path, content):
    (tmp_path / "job.toml").write_bytes(content)
    try:
        job = read_job(tmp_path / "job.toml")
    except sv.SylvarError as error:
        assert "job.toml" in str(error)
    else:
        assert all(problem.endswith((".", "?")) for problem in [*job.problems, *contradictions(job.settings)])


@settings(max_examples=30)
@given(
    content=damaged(MODELLED + "fill = 0\n" + COARSE + "band = 1\nnodata = 0\n" + SHOTS + "value = 'lorey'")
)
def test_damaged_jobs_never_end_in_a_traceback(site, content):
    outcome = run(site, content.decode() + "\n[output]\nmaps = false")
    assert outcome.code in (0, 2) and "Traceback" not in outcome.stderr
