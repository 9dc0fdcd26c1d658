"""Messages that name the part at fault."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchbandit import kernels
from torchbandit.core import checks
from torchbandit.core.belief import Prediction
from torchbandit.core.posterior import Posterior
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.oracles import Oracle

if TYPE_CHECKING:
    from torchbandit.core.assembly import Assembly


def check_pair(oracle: Oracle, estimator: Estimator) -> None:
    """Refuse an oracle that reads more of a posterior than the estimator's has. A linear one has everything."""
    posterior = estimator()
    if isinstance(posterior, Posterior):
        return
    problem, stream = estimator.problem, estimator.stream
    weights = torch.ones(stream.runs, problem.outputs, dtype=torch.float64, device=stream.device)
    contexts = weights.new_zeros(stream.runs, 1, problem.arms, problem.features)
    try:
        with kernels.disabled():  # they would be compiled for a dtype that may never come
            oracle(posterior, weights, problem.horizon)(contexts, 0)
    except AttributeError as error:
        if error.obj is not posterior:
            raise
        raise InputError(
            f"the oracle {_name(oracle)} reads a posterior's `{error.name}`, and the estimator {_name(estimator)} "
            f"gives a {_name(posterior)}, which has none"
        ) from error


def check_grown(estimator: Estimator) -> None:
    """Refuse added arms if the estimator has no room for them, and no `fit` that could make some."""
    arms = estimator.problem.arms
    if type(estimator).fit is not Estimator.fit or not isinstance(belief := estimator(), Prediction):
        return
    if (known := belief.plays.shape[1]) != arms:
        raise InputError(f"the estimator {_name(estimator)} has {known} arms, not {arms}: add them in its revise")


def check_shape(learner: "Assembly", features: Tensor, scores: Tensor) -> None:
    """Refuse an oracle's `scores` of the wrong shape."""
    (runs, rounds, _, _), arms = features.shape, learner.problem.arms
    if scores.shape != (runs, rounds, arms):
        checks.shape(f"the scores of {_name(learner.oracle)}", scores, runs=runs, rounds=rounds, arms=arms)


def check_scores(learner: "Assembly", features: Tensor, scores: Tensor, steered: Tensor) -> None:
    """Refuse a NaN in `scores` once the explorer has `steered` them."""
    if not has_nan(steered):
        return
    suspects = {
        "feature_map": lambda: features,
        "estimator": lambda: torch.stack(learner.estimator().predict(features)),
        "pricer": lambda: learner.prices,
        "oracle": lambda: scores,
        "explorer": lambda: steered,
    }
    role = next(role for role, result in suspects.items() if has_nan(result()))
    _, round, arm = steered.isnan().nonzero()[0].tolist()
    culprit = f"the {role} {_name(getattr(learner, role))}"
    raise InputError(f"{culprit} gave NaN, so arm {arm} has no score in round {learner.round + round}")


def has_nan(values: Tensor) -> bool:
    """Syncs the device."""
    return not values.is_meta and values.numel() > 0 and math.isnan(checks.extremes(values)[0])


def _name(part: object) -> str:
    return type(part).__name__
