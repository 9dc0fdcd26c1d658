"""A wide table: a row per round, and for each arm a column of rewards and one of each cost."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from torchbandit.data import headings
from torchbandit.data.column import Column, column_name, folded, label
from torchbandit.data.grid import joined
from torchbandit.data.inference import left_out_by_name
from torchbandit.data.numbers import holds_numbers, to_numbers
from torchbandit.data.roles import Roles
from torchbandit.data.rounds import refuse_repeats, sort_rounds
from torchbandit.data.summaries import refuse_summaries
from torchbandit.errors import InputError

ARM = "{arm}"
_GAP = re.compile(r"[\s_|/:.,-]*[(\[]|[\s_|/:.,-]+")
_LEVELS = re.compile(r"\('?(.*?)'?, '?(.*?)'?\)")  # the heading of a DataFrame's column that has two
_LONGEST = 200  # a longer heading names no arm
HOW_TO_NAME = "give the option columns a pattern for each outcome, such as reward={arm}_score and cost_usd={arm}_cost"
_REWARD = r"rewards?"
_LIKE_A_REWARD = rf"{_REWARD}|scores?|(is_)?correct|accuracy|quality|performance|success|solved"
_ACROSS_ARMS = rf"(best|oracle|winner|total|sum|mean|average|avg|max|min)(_({_LIKE_A_REWARD}))?"


@dataclass
class Family:
    """The columns that fit a pattern such as `{arm}|cost`.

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


def unpivot(sheet: Roles, patterns: Mapping[str, str]) -> tuple[Roles, dict[str, Column]] | None:
    """A row per round and available arm, and the features that all arms share, which keep the sheet's rows.

    `patterns` are the user's, by our names. None if there are none, and the headings show no arms.
    """
    rest = {name: column for name, column in sheet.columns.items() if name != "round"}
    named = _named(sheet.source, patterns, rest)
    if "reward" not in named and (reward := _find_reward(sheet.source, rest, named)):
        named["reward"] = reward
    if not named:
        return None
    if "reward" not in named:
        raise InputError(f"{sheet.source}: it is not clear which columns hold the rewards; {HOW_TO_NAME}")
    arms, rest = named["reward"].spellings, _less(rest, named.values())
    notes = _claim_other_families(rest, named, arms.keys())
    for family in named.values():
        _refuse_other_arms(sheet.source, family, named["reward"])
    _refuse_columns_among_arms(named["reward"], sheet.columns, rest)

    gathered = {ours: _gather(family, arms, sheet) for ours, family in named.items()}
    columns, rows = _plays(sheet, gathered, list(arms.values()))
    said = {name: why for name, column in rest.items() if (why := _gives_away(name, column, arms))}
    notes += [f"{name}: left out, {why}; list it under categories or numbers to use it" for name, why in said.items()]
    features = {name: column for name, column in rest.items() if name not in said}
    return Roles(sheet.source, len(rows), columns, sheet.notes + notes, positions=rows, named={*named}), features


def _named(source: str, patterns: Mapping[str, str], columns: dict[str, Column]) -> dict[str, Family]:
    """The longer pattern has first choice, so `{arm}_cost` does not take the columns of `{arm}_time_cost`."""
    named: dict[str, Family] = {}
    for ours, pattern in sorted(patterns.items(), key=lambda item: -len(item[1])):
        if ours in ("arm", "round"):
            raise InputError(f"columns gives the {ours} a pattern, which is for a reward, a cost or a feature")
        free = _less(columns, named.values())
        named[ours] = _bare(free, named.values()) if pattern == ARM else _fitting(pattern, free)
        if not named[ours].members:
            present = [column.heading for column in columns.values()]
            raise InputError(f"columns has the pattern {pattern!r}, but no column of {source} fits: {present!r:.400}")
    return named


def _bare(columns: dict[str, Column], others: Collection[Family]) -> Family:
    """The columns headed by an arm alone: an arm of the `others`, or failing those any unlisted column of numbers."""
    arms = {arm for family in others for arm in family.members}
    arms = arms or {arm for family in _cost_families(columns) for arm in family.members}

    def is_an_arm(name: str, column: Column) -> bool:
        if arms:
            return folded(label(column.heading)) in arms
        return holds_numbers(column) and not left_out_by_name(name) and not column.is_overruled(name)

    return _fitting(ARM, {name: column for name, column in columns.items() if is_an_arm(name, column)})


def _find_reward(source: str, columns: dict[str, Column], named: dict[str, Family]) -> Family | None:
    """The family that is called reward; or else the one that may be, and has the arms that the costs have."""
    columns = _less(columns, named.values())
    several = [family for family in _families(columns) if len(family.members) > 1]
    if any(column_name(family.subject) in ("arm", "round") for family in several):
        return None  # arm_1, reward_1, arm_2, ...: what varies in these headings is no arm
    found = [family for family in several if re.fullmatch(_REWARD, column_name(family.subject))]
    if not found and (priced := list(named.values()) or _cost_families(columns)):
        arms = {arm for family in priced for arm in family.members}
        found = [family for family in several if re.fullmatch(_LIKE_A_REWARD, column_name(family.subject))]
        found = [family for family in (*found, _bare(columns, priced)) if len(arms & family.members.keys()) > 1]
        found = [family for family in found if any(holds_numbers(columns[name]) for name in family.members.values())]
    if len(found) > 1:
        choices = " or ".join(family.pattern for family in found[:5])
        raise InputError(f"{source}: the rewards could be the columns {choices}; {HOW_TO_NAME}")
    return found[0] if found else None


def _cost_families(columns: dict[str, Column]) -> list[Family]:
    return [family for family in _families(columns) if len(family.members) > 1 and headings.our_name(family.subject)]


def _claim_other_families(rest: dict[str, Column], named: dict[str, Family], arms: Collection[str]) -> list[str]:
    """Takes them out of `rest`. Costs are added to `named`; the others may be outcomes too, and get a note."""
    notes = []
    covered = [(sum(arm in arms for arm in family.members), family) for family in _families(rest)]
    for count, family in sorted(covered, key=lambda pair: -pair[0]):
        own = [name for arm, name in family.members.items() if arm in arms]
        ours = headings.our_name(family.subject)
        if not count or not all(name in rest for name in own) or (not ours and count <= len(arms) / 2):
            continue
        if ours and ours not in named:
            named[ours], own = family, list(family.members.values())
        else:
            notes.append(f"{family.pattern}: left out; name the pattern with the option columns to use it")
        for name in own:
            rest.pop(name, None)
    return notes


def _refuse_other_arms(source: str, family: Family, reward: Family) -> None:
    for has, lacks in ((reward, family), (family, reward)):
        if odd := [arm for key, arm in has.spellings.items() if key not in lacks.members]:
            present, absent = (side.pattern.replace(ARM, odd[0]) for side in (has, lacks))
            raise InputError(
                f"{source} has a column {present!r} but no {absent!r}; add that, or list the first under ignore"
            )


def _refuse_columns_among_arms(reward: Family, columns: dict[str, Column], rest: dict[str, Column]) -> None:
    """An arm that lacks its costs would become a feature, and give its rewards away."""
    places = [place for place, name in enumerate(columns) if name in reward.members.values()]
    for name in list(columns)[places[0] : places[-1]] if reward.pattern == ARM else ():
        if name in rest and holds_numbers(rest[name]) and not rest[name].is_overruled(name):
            raise InputError(
                f"{rest[name]}: it stands among the arms with no costs; add those, or list it under ignore or numbers"
            )


def _gather(family: Family, arms: Collection[str], sheet: Roles) -> Column:
    """[arms x rows]. As one column, all the arms' cells must share a unit and a decimal mark."""
    columns = [sheet.columns[family.members[arm]] for arm in arms]
    return Column(
        family.pattern,
        joined([column.cells for column in columns]),
        np.concatenate([column.lines for column in columns]),
        columns[0].origin,
        {text: values for column in columns for text, values in column.lists.items()},
        np.array([column.heading for column in columns], object).repeat(sheet.rows),
    )


def _plays(sheet: Roles, gathered: dict[str, Column], arms: list[str]) -> tuple[dict[str, Column], np.ndarray]:
    """The columns of the long table, and the sheet's row for each of theirs. An arm with no outcome is unavailable."""
    reward = gathered["reward"]
    outcomes = [column for ours, column in gathered.items() if ours == "reward" or headings.is_cost(ours)]
    values = np.stack([to_numbers(column).reshape(len(arms), -1).T for column in outcomes], -1)
    refuse_summaries(sheet.columns, sheet.first, values.reshape(sheet.rows, -1))
    lines = reward.lines[: sheet.rows]
    rounds = sheet.columns.get("round") or Column("", pa.array(lines), lines, reward.origin)
    refuse_repeats(rounds, sort_rounds(rounds), "repeats the round of {}; a wide table has one row per round")

    rows, arm = np.nonzero(~np.isnan(values).all(-1))
    if not len(rows):
        raise InputError(f"{sheet.source} has no outcomes in the columns {reward.heading}")
    columns = {ours: column.take(arm * sheet.rows + rows) for ours, column in gathered.items()}
    names = pa.array(arms, pa.large_string()).take(arm)
    return columns | {"round": rounds.take(rows), "arm": replace(columns["reward"], heading="arm", cells=names)}, rows


def _gives_away(name: str, column: Column, arms: Collection[str]) -> str | None:
    """Why a column beside the outcomes may have been worked out from them."""
    if column.is_overruled(name):
        return None
    if re.fullmatch(_ACROSS_ARMS, name):
        return "a summary of the arms by its name"
    if headings.names_a_cost(column.heading) and holds_numbers(column):
        return "a cost by its name"
    if column.is_text and 0 < len(column.distinct[1]) <= 2 * len(arms) and not holds_numbers(column):
        named = sum(folded(label(value)) in arms for value in column.values)
        return "it names arms, perhaps the best in hindsight" if 2 * named >= len(column.values) else None
    return None


def _less(columns: dict[str, Column], taken: Collection[Family]) -> dict[str, Column]:
    names = {name for family in taken for name in family.members.values()}
    return {name: column for name, column in columns.items() if name not in names}


def _fitting(pattern: str, columns: Mapping[str, Column]) -> Family:
    """As in any heading, letter case does not count, and a space, a hyphen and an underscore are alike."""
    sides = (r"[\s_-]+".join(map(re.escape, re.split(r"[\s_-]+", side))) for side in pattern.split(ARM, 1))
    expression, family = re.compile("(.+)".join(sides), re.IGNORECASE | re.DOTALL), Family(pattern)
    for name, column in columns.items():
        if found := expression.fullmatch(_heading(column)):
            family.add(found[1].strip(), name)
    return family


def _families(columns: Mapping[str, Column]) -> list[Family]:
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
