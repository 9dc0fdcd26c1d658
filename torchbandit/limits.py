"""Sizes past which the reader refuses, before it allocates the memory."""

from torchbandit.errors import InputError

BYTES = 2_000_000_000  # of one file, uncompressed
ROWS = 20_000_000
COLUMNS = 10_000
CATEGORIES = 1_000  # in one column
ARMS_BY_FEATURES = 1_000_000
CELLS = 250_000_000  # in any one array: 2 GB of float64


def check(source: str, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is past the limit of {limit:,}")


def check_model(source: str, arms: int, features: int) -> None:
    """A learner keeps a features x features matrix for each arm."""
    shape = f"{arms:,} arms x {features:,} features"
    check(source, f"coefficients ({shape})", arms * features, ARMS_BY_FEATURES)
    check(source, f"cells of statistics ({shape} squared)", arms * features**2, CELLS)
