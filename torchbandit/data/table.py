"""A replay table: every available arm's outcomes in every round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchbandit import limits
from torchbandit.data.column import Column
from torchbandit.data.encoder import FeatureEncoder, encode_columns, fit_columns, with_caution, within_limits
from torchbandit.data.features import repeats
from torchbandit.data.grid import joined
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader, Roles
from torchbandit.data.rounds import match_rounds, refuse_repeats, sort_rounds
from torchbandit.data.sheet import Source
from torchbandit.data.wide import HOW_TO_NAME, split_patterns, unpivot
from torchbandit.errors import InputError

_NEEDED = ("round", "arm", "reward")


@dataclass(frozen=True, eq=False)
class Table:
    """Rounds are in order of id, and arms, resources and features in order of name.

    Attributes:
        contexts: float64 [rounds, arms or 1, features]; 1 where all arms share their features.
        outcomes: float64 [rounds, arms, 1 + resources]: the reward, then each cost; 0 where unavailable.
        available: bool [rounds, arms]: whether the file has that row.
        notes: A line for each column, saying what was done with it.
        file_order: int64 [rounds]. `outcomes[file_order]` has the rounds as the file first names them.
            Nothing else here depends on the order of the file's rows.
    """

    contexts: np.ndarray
    outcomes: np.ndarray
    available: np.ndarray
    arms: list[str]
    resources: list[str]
    encoder: FeatureEncoder
    notes: list[str]
    file_order: np.ndarray


def read_table(
    outcomes: Source,
    contexts: Source | Sequence[Source] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    scaling: str = "rank",
    options: ReadOptions | None = None,
) -> Table:
    """Reads a table with a row per round and arm, or a wide one with a row per round and columns for each arm.

    Args:
        outcomes: A path or DataFrame with `round`, `arm`, `reward` and a `cost_*` column per resource.
            Its other columns are features, unless `contexts` is given.
        contexts: A path or DataFrame with `round` and the features that all arms share, or a list of several.
        columns: Our names mapped to the file's, as in {"arm": "model", "cost_usd": "price"}.
            A wide table's are patterns, as in {"reward": "{arm}_score", "cost_usd": "{arm}_cost"}.
        ignore: Columns to leave out.
        scaling: How numbers are mapped to [0, 1]: "rank" or "linear".
        options: Settles what a file leaves ambiguous.
    """
    sources: Sequence[Any] = contexts if isinstance(contexts, list | tuple) else [contexts] * (contexts is not None)
    columns, patterns = split_patterns(columns)
    reader = Reader(columns, ignore, options)
    plays, by_round = _read_plays(reader, outcomes, patterns, with_contexts=bool(sources))
    shared = [
        reader.read(source, f"contexts[{i}]" if len(sources) > 1 else "contexts", ("round",))
        for i, source in enumerate(sources)
    ]
    reader.refuse_unknown_names(plays.columns)

    round_ = sort_rounds(plays.columns["round"])
    first_rows = np.unique(round_, return_index=True)[1]
    plays = plays.with_all_costs(patterns, lambda column: repeats(column, first_rows[round_]))
    arm, arms = plays.arms(round_)
    values = plays.outcomes()
    refuse_repeats(plays.columns["arm"], round_ * len(arms) + arm, "already has a row for this round, on {}")
    shape = len(first_rows), len(arms)

    def spread(rows: np.ndarray) -> np.ndarray:
        """[rows, n] to [rounds, arms, n]."""
        what = f"cells ({shape[0]:,} rounds x {shape[1]:,} arms x {rows.shape[1]:,} values)"
        limits.check(plays.source, what, shape[0] * shape[1] * rows.shape[1], limits.CELLS)
        dense = np.zeros((*shape, rows.shape[1]), rows.dtype)
        dense[round_, arm] = rows
        return dense

    dense_outcomes = spread(values)
    notes = plays.describe(len(arms), f"{len(first_rows):,} rounds")
    # One row a round for what arms share: repeated for each arm, an id would pass for a category.
    features = {name: column.take(plays.positions[first_rows]) for name, column in by_round.items()}
    aside: list[str] = []
    if shared:
        aside = [f"{name}: left out, since features come from the contexts file" for name in plays.features | features]
        features = _join(plays, shared, first_rows, aside)
    else:
        by_arm = arm.argsort(kind="stable")  # arms may spell a category differently, and row order must not choose
        leaders = by_arm[np.unique(round_[by_arm], return_index=True)[1]]
        features |= {
            name: column.take(leaders) if repeats(column, leaders[round_]) else column
            for name, column in plays.features.items()
        }
    encoder = fit_columns(features, scaling)
    differing = {name for name, column in features.items() if len(column) > len(first_rows)}
    encoder = within_limits(encoder, shape[0] * (1 if differing.isdisjoint(encoder.columns) else shape[1]))
    limits.check_model(plays.source, len(arms), len(encoder.names), encoder.blocks)

    per_arm = differing.intersection(encoder.columns)
    if per_arm:
        by_play = {name: features[name] if name in per_arm else features[name].take(round_) for name in encoder.columns}
        encoded = spread(encode_columns(encoder, by_play, plays.rows, plays.source))
    else:
        encoded = encode_columns(encoder, features, len(first_rows), plays.source)[:, None]
    notes += with_caution(encoder.notes, per_arm, "differs between arms")
    return Table(
        contexts=encoded,
        outcomes=dense_outcomes,
        available=spread(np.ones((plays.rows, 1), bool))[..., 0],
        arms=arms,
        resources=list(plays.costs),
        encoder=encoder,
        notes=notes + aside + plays.notes,
        file_order=first_rows.argsort(),
    )


def _read_plays(
    reader: Reader, source: Source, patterns: dict[str, str], with_contexts: bool
) -> tuple[Roles, dict[str, Column]]:
    """A row per round and arm, and the features of a wide table, which has a row per round."""
    sheet = reader.look(source, "outcomes", _NEEDED)
    is_long = not patterns and not sheet.columns.keys().isdisjoint({"arm", "reward"})
    if not is_long and (wide := unpivot(sheet, patterns)):
        reader.require(sheet, ["round"] * with_contexts, ", since the contexts are joined by it")
        return reader.complete(wide[0]), wide[1]
    if not is_long:
        reader.require(sheet, ["arm"], f". If it has a column for each arm, {HOW_TO_NAME}")
    reader.require(sheet, ["round"], ", or use evaluate if it is a log of one arm a row")
    return reader.complete(reader.require(sheet, _NEEDED)), {}


def _join(plays: Roles, files: list[Roles], first_rows: np.ndarray, notes: list[str]) -> dict[str, Column]:
    """The contexts files' features with a row per round. What they hold besides is added to the `notes`."""
    features: dict[str, Column] = {}
    for shared in files:
        rows = match_rounds(plays.columns["round"].take(first_rows), shared.columns["round"])
        for name, column in shared.features.items():
            column = column.take(rows)
            if (earlier := features.setdefault(name, column)) is not column and not _agree(name, earlier, column):
                raise InputError(f"{column}: {earlier.origin.name} has other values under that name; rename one")
        misplaced = sorted(shared.columns.keys() - {"round", *features})
        notes += [f"{name}: left out of the contexts, since it is no feature" for name in misplaced]
        if unused := shared.rows - len(rows):
            which = shared.source if len(files) > 1 else "contexts"
            notes.append(f"{which}: {unused:,} rows left out, for rounds with no outcomes")
        notes += shared.notes
    return features


def _agree(name: str, first: Column, second: Column) -> bool:
    """Whether two files' columns may count as one: they are the same, or neither is a feature, such as an index."""
    both = replace(first, cells=joined([first.cells, second.cells]))
    same = repeats(both, np.tile(np.arange(len(first)), 2))
    return same or not any(fit_columns({name: column}, "linear").columns for column in (first, second))
