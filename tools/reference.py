"""Writes docs/api.md from the docstrings. `make reference` runs it, and a test checks that it is current."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import griffe

import torchbandit

PAGE = Path(__file__).parents[1] / "docs/api.md"
_PREFACE = """# API reference

`make reference` writes this page from the docstrings, and the tests run its examples. They assume
`import torch`, `import pandas as pd` and `import torchbandit as tb`. A list in brackets, such as [runs, arms], is the
shape of a tensor. The [learner's page](learner.md#words) explains the words."""
_PACKAGES = (
    *("clusterers", "estimators", "oracles", "pricers", "explorers", "choosers", "schedules", "memories"),
    *("feature_maps", "baselines", "environments", "live", "data", "experiments", "report", "testing"),
)
_HANDED_OVER = (
    *("core.part.Part", "core.stream.Stream", "core.feedback.Plays", "core.feedback.Feedback"),
    *("core.feedback.Correction", "core.statistics.OutcomeSums", "core.balance.Balance", "core.opening.Opening"),
    "tally.Tally",
)


def chapters() -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each chapter's title, its first sentence, and its classes and functions by the name that a program uses."""
    top = {f"tb.{name}": getattr(torchbandit, name) for name in torchbandit.__all__}
    yield "torchbandit", torchbandit.__doc__, {name: found for name, found in top.items() if callable(found)}
    for package in _PACKAGES:
        module = import_module(f"torchbandit.{package}")
        named = {f"{package}.{name}": getattr(module, name) for name in module.__all__}
        own = {name: found for name, found in named.items() if callable(found) and found not in top.values()}
        yield package, module.__doc__, own
    handed_over = {path.rpartition(".")[2]: resolve_name(f"torchbandit.{path}") for path in _HANDED_OVER}
    yield (
        "What you are given",
        "The library makes these and hands them to your code.",
        handed_over,
    )


def page() -> str:
    found = list(chapters())
    listed = [thing for _, _, things in found for thing in things.values()]
    blocks = [_PREFACE, " · ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title, _, _ in found)]
    for title, summary, things in found:
        blocks += [f"## {title}", summary]
        for name, thing in things.items():
            blocks += [f"### `{name}`", *_entry(name.rpartition(".")[2], thing)]
            for member, value in _members(thing, listed).items():
                blocks += [f"#### `{thing.__name__}.{member}`", *_entry(member, value)]
    return "\n\n".join(blocks) + "\n"


def _members(thing: Any, listed: list[Any]) -> dict[str, Any]:
    """A class's documented methods and properties, but for those that it has from a class with an entry of its own."""
    members: dict[str, Any] = {}
    for owner in getattr(thing, "__mro__", ()):
        if not owner.__module__.startswith("torchbandit") or (owner is not thing and owner in listed):
            break
        for name, value in vars(owner).items():
            value = getattr(value, "__func__", value)
            shown = inspect.isfunction(value) or isinstance(value, property | cached_property)
            if shown and value.__doc__ and (name[0] != "_" or name == "__call__"):
                members.setdefault(name, value)
    return members


def _entry(name: str, thing: Any) -> Iterator[str]:
    if signature := _signature(name, thing):
        yield f"```python\n{signature}\n```"
    if not thing.__doc__:
        raise ValueError(f"{name} has no docstring")
    for section in griffe.Docstring(thing.__doc__).parse("google", warnings=False):
        if section.kind.value == "text":
            yield section.value
        elif section.kind.value == "admonition":
            yield f"```pycon\n{section.value.description}\n```"
        else:
            rows = (f"| `{each.name}` | {_cell(each.description)} |" for each in section.value)
            title = "argument" if section.kind.value == "parameters" else "attribute"
            yield "\n".join([f"| {title} | meaning |", "|---|---|", *rows])


def _signature(name: str, thing: Any) -> str | None:
    """Without annotations, since the text gives types and shapes. A class with no constructor of ours has none."""
    function = thing.__init__ if isinstance(thing, type) else thing
    if not inspect.isfunction(function) or not function.__module__.startswith("torchbandit"):
        return None
    given = inspect.signature(function).parameters.values()
    public = (each for each in given if each.name not in ("self", "cls") and each.name[0] != "_")
    return name + str(inspect.Signature([each.replace(annotation=each.empty) for each in public]))


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", r"\|")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
