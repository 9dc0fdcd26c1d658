"""The scale on which each outcome is modelled."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.estimators.samples import Rows
from torchbandit.kernels.scoring import targets_loop
from torchbandit.numerics import robust
from torchbandit.numerics.linalg import ratio

_LINEAR_UP_TO = 0.85  # the costs' coefficient of variation at which the knee is as high as their mean
_STEEPNESS = 8  # with which the knee falls beyond that
_COUPLING_PRIOR, _LIFT_PRIOR = 10, 3  # in plays


class Links(Stateful):
    """Turns outcomes into targets of mean 0 and deviation 1, and predicted targets back into outcomes.

    The reward is clipped. A cost c of arm a becomes log(1 + c / knee[a]). Where costs are alike the knee is far
    above them, and the model is linear. Where they differ by factors it comes down to the budget of one round,
    below which differences do not matter. An arm's knee follows its declared bound as far as the costs so far do.

    Attributes:
        clip_bounds: [runs, 2], for the reward.
        knees: [runs, arms, resources].
        origin, unit: [runs, outputs], of the targets.
        top: [runs, outputs], the largest target so far.
        lift: [runs, arms, resources], the log of a mean over the geometric mean, which the logarithm loses.
        coupling: [2, runs, resources], the slope of a cost's residual on the reward's, and the other way round.
    """

    clip_bounds: Tensor
    knees: Tensor
    origin: Tensor
    unit: Tensor
    top: Tensor
    lift: Tensor
    coupling: Tensor
    varied: Tensor  # bool [runs, outputs]
    pace: Tensor  # [resources]
    log_bounds: Tensor  # [arms, resources]

    def __init__(self, problem: Problem, runs: int) -> None:
        super().__init__()
        zeros = torch.zeros(runs, problem.outputs, dtype=torch.float64)
        for name, value in {"origin": 0, "unit": 1, "top": 1}.items():
            self.register_buffer(name, zeros + value)
        self.register_buffer("clip_bounds", zeros.new_zeros(runs, 2))
        self.register_buffer("coupling", zeros[:, 1:].repeat(2, 1, 1))
        self.register_buffer("varied", zeros.bool())
        self.register_buffer("pace", problem.budget / problem.horizon)
        self.register_buffer("knees", self.pace.repeat(runs, 1, 1))
        self.register_buffer("lift", torch.zeros_like(self.knees))
        self.register_buffer("log_bounds", None)
        self.revise(problem, problem)

    def revise(self, old: Problem, problem: Problem) -> None:
        """Follow the budget and the bounds. An added arm is like the last one until the next `learn`."""
        self.pace = self.pace * (problem.budget / old.budget).to(self.pace.device)
        bounds = problem.max_consumption.to(self.pace.device)
        least = bounds.masked_fill(bounds == 0, torch.inf).amin(0).nan_to_num(posinf=1.0)
        self.log_bounds = bounds.maximum(least).log()
        arms = torch.arange(problem.arms, device=bounds.device).clamp(max=self.knees.shape[1] - 1)
        self.knees, self.lift = self.knees[:, arms], self.lift[:, arms]

    def forward(self, arms: Tensor, outcomes: Tensor) -> Tensor:
        """The targets [runs, rows, outputs] of `arms` [runs, rows]."""
        return _targets(arms, outcomes, self.clip_bounds, self.knees, self.origin, self.unit)

    def learn(self, rows: Rows) -> None:
        arms, _, outcomes, known = rows
        self.clip_bounds = torch.cat(robust.clip_bounds(outcomes[..., :1], known[..., :1], reach=4)[1:], -1)
        self.knees = self._knees(arms, outcomes[..., 1:], known[..., 1:] & (outcomes[..., 1:] > 0))
        linked = _targets(
            arms, outcomes, self.clip_bounds, self.knees, torch.zeros_like(self.unit), torch.ones_like(self.unit)
        )
        self.origin = robust.average(linked, known)
        offsets = (linked - self.origin.unsqueeze(1)) * known
        deviation = robust.average(offsets.square(), known).sqrt()
        # An outcome that has never varied has only its size for a unit, and if that is 0, none.
        size = torch.where(self.origin == 0, 1.0, self.origin.abs())
        varies = deviation > 1e-12 * size
        # One that has stopped varying keeps its unit, but a cost's may date from a far lower knee.
        kept = torch.cat([self.unit[:, :1], self.unit.minimum(size)[:, 1:]], 1)
        self.unit = torch.where(varies, deviation, torch.where(self.varied, kept, size))
        self.top = torch.where(varies, offsets.amax(1) / self.unit, self.top)
        self.varied = self.varied | varies

    def change_from(self, knees: Tensor, origin: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and factor [runs, outputs] that take targets in those earlier terms to the present ones, near 0."""
        costs = knees * origin[:, None, 1:].expm1()
        level = torch.cat([origin[:, :1], (costs / self.knees).log1p().mean(1)], 1)
        slope = pad(((knees + costs) / (self.knees + costs)).mean(1), (1, 0), value=1.0)
        return (level - self.origin) / self.unit, slope * unit / self.unit

    def learn_residuals(self, rows: Rows, residuals: Tensor) -> None:
        """Learn `coupling` and `lift` from the targets' `residuals` [runs, rows, outputs]."""
        both = rows.known[..., 1:] & rows.known[..., :1]
        reward, costs = residuals[..., :1] * both, residuals[..., 1:] * both
        product = (reward * costs).sum(1).relu() * both.sum(1) / (both.sum(1) + _COUPLING_PRIOR)
        self.coupling = torch.stack([ratio(product, each.square().sum(1)) for each in (reward, costs)])

        # Duan's smearing (1983), for each arm.
        known, residuals = rows.known[..., 1:], (residuals * self.unit.unsqueeze(1))[..., 1:]
        plays = self._by_arm(rows.arms, known.double())
        excess = self._by_arm(rows.arms, (residuals.clamp(max=10).expm1() - residuals) * known)
        usual = ratio(excess.sum(1, keepdim=True), plays.sum(1, keepdim=True))
        self.lift = ((excess + _LIFT_PRIOR * usual) / (plays + _LIFT_PRIOR)).log1p()

    def _knees(self, arms: Tensor, costs: Tensor, paid: Tensor) -> Tensor:
        # How far the arms' sizes follow their bounds: a regression of one logarithm on the other, from a slope of 1.
        counts = self._by_arm(arms, paid.double())
        sizes, seen = ratio(self._by_arm(arms, costs * paid), counts, otherwise=1).log(), counts > 0
        bounds = self.log_bounds - robust.average(self.log_bounds, seen).unsqueeze(1)
        slope = ((bounds * sizes * seen).sum(1) + 1) / ((bounds.square() * seen).sum(1) + 1)
        scales = (slope.clamp(0, 1).unsqueeze(1) * bounds).exp()

        scaled = costs / scales.take_along_dim(arms.clamp(min=0).unsqueeze(-1), 1)
        mean = robust.average(scaled, paid)
        variation = ratio(robust.average(scaled.square(), paid), mean.square(), otherwise=2) - 1
        height = (_LINEAR_UP_TO**2 / variation.clamp(min=0.05)) ** _STEEPNESS
        return scales * (self.pace + mean * height).unsqueeze(1)

    def _by_arm(self, arms: Tensor, values: Tensor) -> Tensor:
        """[runs, rows, resources] -> their sums, [runs, arms, resources]."""
        return torch.zeros_like(self.knees).scatter_add_(1, arms.clamp(min=0).unsqueeze(-1).expand_as(values), values)


@targets_loop
def _targets(
    arms: Tensor, outcomes: Tensor, clip_bounds: Tensor, knees: Tensor, origin: Tensor, unit: Tensor
) -> Tensor:
    rewards = outcomes[..., :1].clamp(*clip_bounds[:, None].split(1, -1))
    costs = (outcomes[..., 1:] / knees.take_along_dim(arms.clamp(min=0).unsqueeze(-1), 1)).log1p()
    return (torch.cat([rewards, costs], -1) - origin.unsqueeze(1)) / unit.unsqueeze(1)
