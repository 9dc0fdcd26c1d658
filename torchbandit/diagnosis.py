"""Messages that name the part at fault."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbandit import kernels
from torchbandit.core import checks
from torchbandit.core.belief import Prediction
from torchbandit.core.posterior import Posterior
from torchbandit.errors import InputError
from torchbandit.estimators import Estimator
from torchbandit.numerics.sequences import Count
from torchbandit.oracles import Oracle, Scorer
from torchbandit.pricers import Outlook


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


def scored(oracle: Oracle, score: Scorer, features: Tensor, round: Count) -> tuple[Tensor, Tensor]:
    """The oracle's outcomes and its bonus, checked and in the features' dtype."""
    if not isinstance(answer := score(features, round), tuple):
        raise InputError(
            f"the function from {_name(oracle)}.forward must give the expected outcomes and a bonus, as "
            f"`posterior.forecast(weights)` does, got a {type(answer).__name__}. The learner applies the prices"
        )
    (outcomes, bonus), (runs, rounds, _, _), problem = answer, features.shape, oracle.problem
    if outcomes.shape != (runs, rounds, problem.arms, problem.outputs):
        sizes = {"runs": runs, "rounds": rounds, "arms": problem.arms, "outputs": problem.outputs}
        checks.shape(f"the outcomes of {_name(oracle)}", outcomes, **sizes)
    if not isinstance(bonus, Tensor) or bonus.shape != outcomes.shape[:3]:
        bonus = checks.broadcast(f"the bonus of {_name(oracle)}", bonus, outcomes[..., 0], "runs, rounds, arms")
    if not outcomes.dtype == bonus.dtype == features.dtype:
        outcomes, bonus = outcomes.to(features.dtype), bonus.to(features.dtype)
    return outcomes, bonus


def repeats(estimator: Estimator, oracle: Oracle, outlook: Outlook) -> bool:
    """Whether the block scores the same again, which shows up a generator that `DrawDetector` cannot reach."""
    if None not in (estimator.stochastic, oracle.stochastic) or outlook.bonus.is_meta:
        return True
    outcomes, bonus = outlook.score(outlook.features, outlook.ledger.round)
    return outcomes.equal(outlook.outcomes) and bonus.equal(outlook.bonus)


def nan_score(parts: Mapping[str, Any], outlook: Outlook, prices: Tensor, steered: Tensor) -> InputError:
    """For a NaN among the scores that the explorer has `steered`. It names the first part that gave one."""
    suspects = {
        "feature_map": lambda: outlook.features,
        "estimator": lambda: torch.stack(parts["estimator"]().predict(outlook.features)),
        "pricer": parts["pricer"],
        "oracle": lambda: outlook.outcomes.sum(-1) + outlook.bonus,
        "explorer": lambda: steered,
    }
    role = next(role for role, result in suspects.items() if has_nan(result()))
    role = "pricer" if role == "explorer" and has_nan(prices) else role
    _, round, arm = steered.isnan().nonzero()[0].tolist()
    return InputError(
        f"the {role} {_name(parts[role])} gave NaN, so arm {arm} has no score in round {outlook.ledger.round + round}"
    )


def has_nan(values: Tensor) -> bool:
    """Syncs the device."""
    return not values.is_meta and values.numel() > 0 and math.isnan(checks.extremes(values)[0])


def _name(part: object) -> str:
    return type(part).__name__
