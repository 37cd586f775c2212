"""Builds docs/reference.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

import sylvar as sv

PAGE = Path(__file__).with_name("reference.md")


def signature(function):
    whole = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty) for each in whole.parameters.values() if each.name != "self"
    ]
    return str(whole.replace(parameters=parameters, return_annotation=whole.empty))


def markdown(docstring):
    """numpydoc's sections as bold headings over lists."""
    text, *sections = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            body = f"```pycon\n{body.strip()}\n```\n"
        elif title != "Notes":
            body = re.sub(r"^(\S.*)\n {4}(?=\S)", r"- `\1`: ", body, flags=re.MULTILINE)
        text += f"**{title}**\n\n{body}"
    return (
        text.replace("::\n", ":\n")
        .replace("``", "`")
        .replace("``pycon", "```pycon")
        .replace("\n``\n", "\n```\n")
        .strip()
    )


def entry(name, thing):
    if not inspect.isclass(thing):
        return f"### {name}\n\n```py\n{name}{signature(thing)}\n```\n\n{markdown(thing.__doc__)}"
    members = []
    for member, value in inspect.getmembers(thing):
        value = getattr(value, "fget", None) or getattr(value, "func", value)
        if (
            member[0] != "_"
            and inspect.isfunction(value)
            and value.__module__.startswith("sylvar")
            and value.__doc__
        ):
            call = signature(value) if inspect.isfunction(getattr(thing, member)) else ""
            members.append(f"**`.{member}{call}`** {markdown(value.__doc__)}")
    return "\n\n".join([f"### {name}", markdown(thing.__doc__), *members])


def page():
    parts = [
        "# Python reference\n\nBuilt from the docstrings by `python docs/make_reference.py`. `sv` is `sylvar`."
    ]
    for module in (sv, sv.estimate, sv.simulate, sv.trees):
        prefix = module.__name__.replace("sylvar", "sv")
        things = {f"{prefix}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        things = {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}
        links = ", ".join(f"[{name.split('.')[-1]}](#{name.replace('.', '').lower()})" for name in things)
        parts += [f"## {module.__name__}", links, *(entry(*item) for item in things.items())]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
