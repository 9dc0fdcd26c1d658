"""Per-arm statistics in standard units."""

from typing import NamedTuple

from torch import Tensor


class Sample(NamedTuple):
    plays: Tensor  # [runs, outputs or 1, arms]
    gram: Tensor  # [runs, outputs or 1, arms, features, features]
    cross: Tensor  # [runs, outputs, arms, features]
    squares: Tensor  # [runs, outputs, arms]
    log_scale: Tensor  # [runs, outputs, arms], of the arm's costs; 0 for the reward
    weight: Tensor  # [runs, outputs, arms], the typical noise variance over the arm's own
