"""Patterns such as `{arm}|cost`, which stand for a column of every arm."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torchbandit.data.column import Column, column_name, folded, label

ARM = "{arm}"
_GAP = re.compile(r"[\s_|/:.,-]*[(\[]|[\s_|/:.,-]+")
_LEVELS = re.compile(r"\('?(.*?)'?, '?(.*?)'?\)")  # the heading of a DataFrame's column that has two
_LONGEST = 200  # a longer heading names no arm


@dataclass
class Family:
    """The columns that fit a pattern.

    Attributes:
        members: for each arm, folded, the name of its column.
        spellings: each arm as its heading writes it.
    """

    pattern: str
    members: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    @property
    def subject(self) -> str:
        """What the pattern says beside the arm."""
        return self.pattern.replace(ARM, "").replace("()", "").replace("[]", "").strip(" _|/:.,-")

    def add(self, arm: str, name: str) -> None:
        self.members[folded(arm)], self.spellings[folded(arm)] = name, arm


def split_patterns(columns: Mapping[str, str] | None) -> tuple[Mapping[str, str] | None, dict[str, str]]:
    """The option `columns` without its patterns, and those by our names."""
    if not isinstance(columns, Mapping):
        return columns, {}
    headings = {ours: theirs for ours, theirs in columns.items() if ARM not in str(theirs)}
    return headings, {column_name(ours): label(theirs) for ours, theirs in columns.items() if ours not in headings}


def fitting(pattern: str, columns: Mapping[str, Column]) -> Family:
    """As in any heading, letter case does not count, and a space, a hyphen and an underscore are alike."""
    sides = (r"[\s_-]+".join(map(re.escape, re.split(r"[\s_-]+", side))) for side in pattern.split(ARM, 1))
    expression, family = re.compile("(.+)".join(sides), re.IGNORECASE | re.DOTALL), Family(pattern)
    for name, column in columns.items():
        if found := expression.fullmatch(_heading(column)):
            family.add(found[1].strip(), name)
    return family


def families(columns: Mapping[str, Column]) -> list[Family]:
    """One for every way to read some heading as an arm and a subject."""
    found: dict[str, Family] = {}
    for name, column in columns.items():
        for pattern, arm in _readings(_heading(column)):
            found.setdefault(folded(pattern), Family(pattern)).add(arm, name)
    return list(found.values())


def _readings(heading: str) -> Iterator[tuple[str, str]]:
    for gap in _GAP.finditer(heading if len(heading) <= _LONGEST else ""):
        before, after = heading[: gap.start()], heading[gap.end() :]
        closer = after[-1:] if gap[0][-1] in "([" and after.endswith((")", "]")) else ""
        if before and after != closer:
            yield ARM + gap[0] + after, before
            yield before + gap[0] + ARM + closer, after.removesuffix(closer)


def _heading(column: Column) -> str:
    levels = _LEVELS.fullmatch(heading := label(column.heading))
    return "|".join(filter(None, levels.groups())) if levels else heading
