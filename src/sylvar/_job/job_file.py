"""From a job file as people save it to checked settings."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from sylvar._errors import InputError
from sylvar._io.text import read_text
from sylvar._job.settings import RasterFile, Section, Settings, ZoneFile

# Comments and the other kinds of string are matched only so that quotes inside them are passed over.
_TOKEN = re.compile(
    r"""\#.*|'''[\s\S]*?'''|\"\"\"[\s\S]*?\"\"\"|'[^'\n]*'"""
    r"""|"(?P<escaped>(?:[^"\\\n]|\\.)*+)"(?=[ \t]*(?:[,\]}#=.]|$))|"(?P<plain>[^"\n]*)\"""",
    re.MULTILINE,
)
_MEANT_ESCAPE = re.compile(r'\\(?:[\\"]|u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})')
_SYNTAX_CURES = (
    (r"[“”‘’„«»]", 'Use straight quotes ("), as a plain text editor writes them.'),
    (r"[\xa0\u200b\u202f\u3000]", "The line holds a special space. Type it again."),
    (r"=\s*(True|TRUE|False|FALSE|yes|no)\b", "Write true or false, in small letters."),
    (r"=\s*\d+[, ]\d", "Write numbers with a decimal point and no separators, and lists in brackets."),
    (r"=\s*(?!true|false)[^\s\d\"'\[{+-]", "Put text and paths in double quotes."),
)


@dataclass(frozen=True)
class Job:
    """The settings of a job's sound sections, the `problems` of the others, and where they came from.

    A job that a one-line verb made has that `command`, and no file.
    """

    settings: Settings
    problems: Sequence[str]
    path: Path | None = None
    text: str = ""
    command: str = ""

    @property
    def name(self) -> str:
        return self.path.name if self.path else "The command"


def read_job(path: str | os.PathLike[str]) -> Job:
    """Read a job file. Only one that is no TOML at all is an error here, so that all else is reported together."""
    file = Path(os.path.abspath(os.path.expanduser(path)))
    text = read_text(file)
    return Job(*parse_settings(_parse_toml(text, file.name), file.parent), file, text)


def raise_problems(name: str | None, problems: Sequence[str]) -> None:
    """Raise one error for all the problems of a job, with the name of its file if it has one."""
    if len(problems) == 1:
        raise InputError(f"{name}: {problems[0]}" if name else problems[0])
    raise InputError(
        f"{name or 'The command'} has {len(problems)} problems:"
        + "".join(f"\n  - {each}" for each in problems)
    )


def _keep_backslashes(token: re.Match[str]) -> str:
    r"""TOML would read "C:\temp\new.tif" with a tab and a line feed in it, which no one means."""
    content = token["escaped"] or token["plain"]
    if not content or "\\" not in _MEANT_ESCAPE.sub("", content):
        return token[0]
    return '"' + content.replace("\\", "\\\\") + '"'


def _parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_TOKEN.sub(_keep_backslashes, text))
    except RecursionError:
        raise InputError(f"{name} nests lists or tables too deeply. Check that it is a job file.") from None
    except ValueError as error:
        cause = re.sub(r" \(at .*\)$", "", str(error))
        lines = text.rstrip("\n").split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()[:200]
        cures = (cure for pattern, cure in _SYNTAX_CURES if re.search(pattern, line))
        cure = next(cures, "Write each [section] and each key = value once; `sylvar init` writes an example.")
        raise InputError(f"{name}, line {number}, is not valid TOML ({cause}): {line!r}. {cure}") from error


def parse_settings(content: Mapping[str, Any], folder: Path) -> tuple[Settings, list[str]]:
    """Settings from the sections that are sound, and a sentence for each faulty key."""
    context = {"folder": str(folder)}
    try:
        return Settings.model_validate(content, context=context), []
    except ValidationError as error:
        faults = error.errors()
    by_key: dict[tuple[str, ...], list[Any]] = {}
    for fault in faults:
        by_key.setdefault(_key_of(fault, content), []).append(fault)
    # Of a number or a raster, say only what is wrong inside the raster.
    keys = [key for key in by_key if not any(other[: len(key)] == key != other for other in by_key)]
    sound = {name: value for name, value in content.items() if all(name != key[0] for key in keys)}
    return Settings.model_validate(sound, context=context), [_explain(key, by_key[key]) for key in keys]


def _key_of(fault: Any, content: Any) -> tuple[str, ...]:
    """A fault's place in the file, without the names of types that pydantic adds for a union."""
    key = []
    for part in fault["loc"]:
        if isinstance(content, dict) and part in content:
            key.append(part)
            content = content[part]
    return (*key, fault["loc"][-1]) if fault["type"] == "missing" else tuple(key)


def _spell(key: Sequence[str]) -> str:
    if len(key) == 1:
        return f"[{key[0]}]" if key[0] in Settings.model_fields and key[0] != "seed" else key[0]
    return f"[{key[0]}] {'.'.join(key[1:])}"


def _explain(key: tuple[str, ...], faults: list[Any]) -> str:
    kinds = {fault["type"] for fault in faults}
    if "extra_forbidden" in kinds:
        return _unknown(key)
    if "missing" in kinds:
        return f"{_spell(key)} is missing. Add it, or remove the section."
    if len(key) == 1 and kinds & {"model_type", "dict_type"}:
        return f"{key[0]} is a section. Write [{key[0]}] on a line of its own, with its keys below it."
    wishes = dict.fromkeys(
        "a path, or a table with a path"
        if fault["type"] == "model_type"
        else re.sub(r"^(Input should be|Value error, Give) ", "", fault["msg"]).replace("valid ", "")
        for fault in faults
    )
    wish = " or ".join(wishes).replace("a boolean", "true or false").replace("a string", "text in quotes")
    wish = re.sub(r"^(?=less|greater)", "a number ", wish)
    if kinds & {"too_short", "string_too_short"}:
        return f"{_spell(key)} is empty. Fill it in, or remove it."
    return (
        f"{_spell(key)} is {repr(faults[0]['input'])[:80]}. Give {wish.replace('a integer', 'an integer')}."
    )


def _sections() -> Iterator[tuple[str, type[Section]]]:
    for name, entry in Settings.model_fields.items():
        for kind in (entry.annotation, *get_args(entry.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield name, kind


def _unknown(key: tuple[str, ...]) -> str:
    sections = dict(_sections())
    owner = Settings if len(key) == 1 else sections[key[0]] if len(key) == 2 else RasterFile
    known = list((ZoneFile if key[:-1] == ("domain", "zones") else owner).model_fields)
    name = key[-1].strip().lower()
    nearest = (
        difflib.get_close_matches(name, known, n=1, cutoff=0.8)
        or [each for each in known if name in each.split("_")]
        or difflib.get_close_matches(name, known, n=1)
    )
    homes = [f"[{section}]" for section, kind in sections.items() if name in kind.model_fields]
    cures = [f"Did you mean {nearest[0]}?"] if nearest else []
    if name == "seed" and len(key) > 1:
        cures = ["Put it at the top, above the first section."]
    elif name in RasterFile.model_fields and key[0] == "domain" and len(key) == 2:
        cures = [f'Give it with its file, as in mask = {{ path = "forest.tif", {name} = … }}.']
    elif homes:
        cures.append(f"It is a key of {' and '.join(homes)}.")
    cure = " ".join(cures) or f"The choices are {', '.join(known)}."
    return f"{_spell(key)} is not a known {'key' if len(key) > 1 else 'section or key'}. {cure}"
