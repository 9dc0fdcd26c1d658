"""Sizes: what a learner takes, and past what a reader or a learner refuses before it allocates the memory."""

import math
from collections.abc import Sequence

from torchbandit.errors import InputError

BYTES = 2_000_000_000  # of one file, uncompressed
ROWS = 20_000_000
COLUMNS = 10_000
CATEGORIES = 1_000  # in one column
ARMS_BY_FEATURES = 1_000_000  # in one file
CELLS = 250_000_000  # in any one array of a file: 2 GB of float64
MODEL_CELLS = 150_000_000  # runs x arms x outputs x features^2
MEMBERSHIPS = 50_000_000  # runs x arms x clusters

ARMS = FEATURES = 1_000_000
RESOURCES = 1_000
RUNS = 1_000_000
CLUSTERS = STARTS = 10_000  # that a clusterer searches among
WHOLE = 2**62  # any other count, such as a horizon: sums of two must fit int64
SIMULATED_VALUES = 2_000_000_000  # in any one array of a simulation: its contexts, its draws or its sums
CONFIG_VALUES = 1_000_000  # with its aliases spelled out
EXPERIMENT_CELLS = 10_000  # learners x settings
LOG_POINTS = 1_000_000
DEVICES = 4_096

_BLOCK_CELLS, _BLOCK_ROUNDS = 2**22, 256


def check(source: str, what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{source}: {count:,} {what} is past the limit of {limit:,}")


def check_product(source: str, limit: int, **sizes: int) -> None:
    """Refuse an array with these axes."""
    axes = " x ".join(f"{name}={size:,}" for name, size in sizes.items())
    check(source, f"values ({axes})", math.prod(sizes.values()), limit)


def check_models(source: str, arms: int, features: int, outputs: int = 1, runs: int = 1) -> None:
    """A learner keeps a features x features matrix for each run, arm and outcome."""
    if (cells := runs * _model_cells(arms, features, outputs)) > MODEL_CELLS:
        raise InputError(
            f"{source}: runs={runs} x arms={arms} x outputs={outputs} x (features={features})^2 is {cells:,} model "
            f"cells, above the limit of {MODEL_CELLS:,}; use fewer {'runs at once or fewer ' * (runs > 1)}features"
        )
    sums = {"runs": runs, "arms": arms, "(features + outputs)^2": (features + outputs) ** 2}
    check_product(source, SIMULATED_VALUES, **sums)


def check_model(source: str, arms: int, features: int, blocks: Sequence[tuple[int, int]] = ()) -> None:
    """Refuse a file that no learner could take. A learner may reduce a block, so each counts as one feature."""
    features -= sum(stop - start - 1 for start, stop in blocks)
    check(source, f"coefficients ({arms:,} arms x {features:,} features)", arms * features, ARMS_BY_FEATURES)
    check_models(source, arms, features)


def longest_block(arms: int, features: int) -> int:
    """The most rounds that a run should decide at once."""
    return max(1, min(_BLOCK_ROUNDS, _BLOCK_CELLS // (arms * features)))


def _model_cells(arms: int, features: int, outputs: int) -> int:
    return arms * outputs * features**2
