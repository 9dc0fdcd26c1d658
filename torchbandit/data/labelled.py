"""Labelled data: a class and its features in each row."""

from collections.abc import Sequence

import numpy as np

from torchbandit import limits
from torchbandit.data.column import column_name
from torchbandit.data.encoder import encode_columns, fit_columns, within_limits
from torchbandit.data.options import ReadOptions
from torchbandit.data.roles import Reader
from torchbandit.data.sheet import Source


def read_labelled(
    source: Source, label: str, ignore: Sequence[str], scaling: str, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, tuple[tuple[int, int], ...]]:
    """The encoded features [rows, features], the name of each row's class [rows], and the features' blocks."""
    reader = Reader({"arm": column_name(label)}, ignore, options)
    reader.naming_option = "label"
    rows = reader.read(source, "labelled", ["arm"])
    reader.refuse_unknown_names()
    classes, names = rows.arms()
    columns = {name: column for name, column in rows.columns.items() if name != "arm"}  # `cost` is a feature here
    encoder = within_limits(fit_columns(columns, scaling), rows.rows)
    limits.check_model(rows.source, len(names), len(encoder.names), encoder.blocks)
    return encode_columns(encoder, columns, rows.rows, rows.source), np.array(names)[classes], encoder.blocks
