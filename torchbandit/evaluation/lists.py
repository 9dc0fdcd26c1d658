"""Reads a new list of rows as its log was read."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from torchbandit.data import FeatureEncoder, Log, ReadOptions
from torchbandit.data.column import Column, as_mask, column_name, matches
from torchbandit.data.encoder import encode_columns, spans_of
from torchbandit.data.features import Category, Number
from torchbandit.data.numbers import to_numbers
from torchbandit.data.roles import by_name
from torchbandit.data.sheet import Sheet, Source, frame_sheet, read_sheet
from torchbandit.data.summaries import refuse_second_headers, refuse_summaries
from torchbandit.errors import InputError
from torchbandit.evaluation.labels import as_frame, is_an_id

_MANY = 0.2  # of a list's rows


class Rows(NamedTuple):
    name: str
    ids: pd.DataFrame
    contexts: np.ndarray  # [rows, features]
    order: np.ndarray  # [rows], which depends on nothing but those two


@dataclass(frozen=True)
class ListReader:
    """
    Attributes:
        headings: the log's own name for each of the encoder's columns.
        means: each feature's in the log.
        decimal: the mark that the log was read with, if one was given.
    """

    encoder: FeatureEncoder
    headings: dict[str, str]
    means: list[float]
    decimal: str | None

    @classmethod
    def like(cls, log: Log, columns: Mapping[str, Column]) -> "ListReader":
        headings = {name: column_name(columns[name].heading) for name in log.encoder.columns}
        decimal = next((column.origin.options.decimal for column in columns.values()), None)
        return cls(log.encoder, headings, log.contexts.mean(0).tolist(), decimal)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"encoder": self.encoder.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "ListReader":
        return cls(FeatureEncoder.from_state(state["encoder"]), state["headings"], state["means"], state["decimal"])

    def read(self, source: Source, options: ReadOptions) -> Rows:
        sheet, wanted = self._sheet(source, options), {*self.headings, *self.headings.values()}
        columns = by_name([(name, column) for name, column in sheet.columns if name in wanted])
        columns |= {name: columns[own] for name, own in self.headings.items() if own in columns}
        named = {name: column for name, column in sheet.columns if name not in wanted and is_an_id(name, column)}
        if isinstance(source, pd.DataFrame):
            ids = source.loc[:, [column_name(heading) in named for heading in source.columns]]
        else:
            _refuse_other_rows(sheet, list(named.values()))
            ids = as_frame(list(named.values())) if named else pd.DataFrame({"row": range(sheet.rows)})
        contexts = encode_columns(self.encoder, columns, sheet.rows, sheet.name)
        self._warn_of_new_values(columns, contexts)

        texts = (named[name].cells.cast(pa.large_string()).to_numpy(zero_copy_only=False) for name in sorted(named))
        keys = [pd.util.hash_array(each, categorize=False) for each in texts]
        keys.append(pd.util.hash_pandas_object(pd.DataFrame(contexts, copy=False), index=False).to_numpy())
        return Rows(sheet.name, ids, contexts, np.lexsort(keys))

    def _sheet(self, source: Source, options: ReadOptions) -> Sheet:
        """Each column is of the kind that it was in the log, whatever the list's own cells suggest."""
        numbers, categories = (
            [self.headings[part.column] for part, _ in spans_of(self.encoder) if isinstance(part, kind)]
            for kind in (Number, Category)
        )
        options = replace(options, decimal=options.decimal or self.decimal, numbers=numbers, categories=categories)
        if not isinstance(source, pd.DataFrame):
            return read_sheet(source, "rows", self.headings.values(), options)
        if not len(source):
            raise InputError("the rows DataFrame has no rows of data")
        return frame_sheet(source, "the rows DataFrame", options)

    def _warn_of_new_values(self, columns: Mapping[str, Column], contexts: np.ndarray) -> None:
        for part, span in spans_of(self.encoder):
            if isinstance(part, Category):
                share = sum(self.means[span]) - contexts[:, span].sum(1).mean()
                why = "are empty or have a level that the model does not know"
            elif isinstance(part, Number) and _has_many_ties(contexts[:, span.start]):  # as clipping and filling make
                values, usually_empty = to_numbers(columns[part.column]), sum(self.means[span][1:])
                share = 1 - ((values >= part.knots[0]) & (values <= part.knots[-1])).mean() - usually_empty
                why = f"are empty or lie beyond the log's {part.knots[0]:g} to {part.knots[-1]:g}"
            else:
                continue
            if share > _MANY:
                warnings.warn(f"{columns[part.column]}: {share:.0%} of the rows or more {why}", stacklevel=5)


def _has_many_ties(values: np.ndarray) -> bool:
    some = values[:: len(values) // 10_000 + 1]
    return np.unique(some, return_counts=True)[1].max() > _MANY / 4 * len(some)


def _refuse_other_rows(sheet: Sheet, ids: list[Column]) -> None:
    """A row of totals or units, or a remark below the list, would be given an arm like any customer."""
    first = sheet.columns[0][1]
    for column in (first, *ids):
        refuse_second_headers(dict(sheet.columns) | {"round": column})
        refuse_summaries({}, column, np.empty((sheet.rows, 0)))
    filled = np.sum([as_mask(column.cells.is_valid()) for _, column in sheet.columns], 0)
    if first.is_text and filled[-1] == 1 < np.median(filled):
        remarks = matches(first.cells, r"\S+ \S+ .*")
        last = np.arange(sheet.rows) == sheet.rows - 1
        first.refuse(last & remarks & (remarks.mean() < 0.5), "looks like a remark below the list; remove that row")
