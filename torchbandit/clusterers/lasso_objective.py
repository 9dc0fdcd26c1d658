"""The classifier-Lasso's objective Q, on sufficient statistics."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from torchbandit.clusterers.base import Clustering
from torchbandit.clusterers.regressions import Panel, misfits, residuals

_STRENGTH = 0.7  # about 9 arms in 10 then fuse on Su, Shi and Phillips's design, with 15 plays each
_LARGEST_LOG = 200.0  # of a product of norms: Adam must be able to square it


class Objective:
    """Q is the mean, over the arms that have plays, of

        squared residuals / (2 T_0) + lambda_1 prod_c ||vector - centre_c||,

    where T_0 is their mean number of plays. Products are summed as logarithms, since C may be large.
    `vectors` are [runs, arms, features, outputs] and `centres` [runs, clusters, features, outputs].

    Args:
        used: bool [runs, clusters], the centres that each run's product runs over.
        penalty: lambda_1. If None it is set from `centres`, for features of size 1 and noise of size 1.
    """

    def __init__(self, data: Panel, used: Tensor, centres: Tensor, penalty: float | None) -> None:
        self.data, self.used, self.played = data, used.unsqueeze(1), data.plays > 0
        arms = self.played.sum(1, keepdim=True).clamp(min=1)
        self.plays_per_arm = data.plays.sum(1, keepdim=True).clamp(min=1) / arms
        if penalty is None:
            self.log_penalty = self._log_penalty_for(centres)
        else:
            self.log_penalty = torch.full_like(self.plays_per_arm, penalty).log()

    def __call__(self, vectors: Tensor, centres: Tensor) -> Tensor:
        """Q, [runs]."""
        return self.terms(vectors, centres).sum(1) / self.played.sum(1).clamp(min=1)

    def terms(self, vectors: Tensor, centres: Tensor) -> Tensor:
        """What Q is the mean of, [runs, arms]."""
        loss = residuals(self.data, vectors).sum(-1) / (2 * self.plays_per_arm)
        return loss + self._products(distances_to(vectors, centres), self.used)

    def gradients(
        self, vectors: Tensor, centres: Tensor, members: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Of the sum of `terms`: by vectors, by centres, and each arm's grip [runs, arms].

        A norm has no gradient at 0. For an arm that sits on a centre the gradients leave its penalty out,
        and its grip is the penalty's slope in any direction away. Other arms have a grip of 0.
        With one-hot `members` [runs, arms, clusters], a centre's gradient counts its own arms only.
        """
        distances = distances_to(vectors, centres)
        apart = self.used & (distances > 0)
        products, zeros = self._products(distances, apart), (self.used ^ apart).sum(-1)
        pulls = torch.where(apart, (products * (zeros == 0)).unsqueeze(-1) / distances.square(), 0.0)
        own, shared = vectors.flatten(2), centres.flatten(2)
        by_vector = own * pulls.sum(2, keepdim=True) - pulls @ shared
        pulls = pulls if members is None else pulls * members
        by_centre = shared * pulls.sum(1).unsqueeze(-1) - pulls.mT @ own
        by_loss = (self.data.gram_times(vectors) - self.data.cross) / self.plays_per_arm[..., None, None]
        return by_loss + by_vector.view(vectors.shape), by_centre.view(centres.shape), products * (zeros == 1)

    def nearest(self, vectors: Tensor, centres: Tensor) -> Tensor:
        """The centre at the least distance from each arm's vector, [runs, arms]; -1 with no plays."""
        labels = distances_to(vectors, centres).masked_fill(~self.used, torch.inf).argmin(-1)
        return torch.where(self.played, labels, -1)

    def fuse(self, vectors: Tensor, centres: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Move each vector onto the centre that fits it best, unless that raises Q.

        Returns the new vectors, each arm's best centre [runs, arms] (-1 with no plays), and whether it is there.
        """
        costs = misfits(self.data, centres, torch.ones_like(centres[:, 0, 0]))
        labels = costs.masked_fill(~self.used.mT, torch.inf).argmin(1)
        best = centres.take_along_dim(labels[..., None, None], 1)
        fused = self.played & (self.terms(best, centres) <= self.terms(vectors, centres))
        vectors = torch.where(fused[..., None, None], best, vectors)
        return vectors, torch.where(self.played, labels, -1), fused

    def _products(self, distances: Tensor, counted: Tensor) -> Tensor:
        """lambda_1 times the product of each arm's `counted` distances, [runs, arms, clusters] -> [runs, arms]."""
        logs = torch.where(counted, distances, 1.0).log().sum(-1) + self.log_penalty
        return logs.clamp(max=_LARGEST_LOG).exp() * self.played

    def _log_penalty_for(self, centres: Tensor) -> Tensor:
        """An arm stays on a centre while the gradient of its loss is below the grip, lambda_1 x the other norms.

        Noise makes that gradient about sqrt(coefficients / T_0). The weakest centre's grip is set to shrink
        more slowly, at Su, Shi and Phillips's rate of T_0^(-1/3).
        """
        gaps = distances_to(centres, centres)
        logs = torch.where(self.used & self.used.mT & (gaps > 0), gaps, 1.0).log()
        weakest = logs.sum(1, keepdim=True).masked_fill(~self.used, torch.inf).amin(-1).nan_to_num(posinf=0.0)
        grip = _STRENGTH * math.sqrt(centres[0, 0].numel()) * self.plays_per_arm ** (-1 / 3)
        return grip.log() - weakest


def distances_to(vectors: Tensor, centres: Tensor) -> Tensor:
    """[runs, arms, clusters], exactly 0 between equal vectors."""
    return torch.cdist(vectors.flatten(2), centres.flatten(2), compute_mode="donot_use_mm_for_euclid_dist")


_REGROUP_EVERY = 10  # steps
_ADAM: dict[str, Any] = {
    "beta1": 0.7,
    "beta2": 0.9,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
    "foreach": False,
}


def descend(
    objective: Objective,
    vectors: Tensor,
    centres: Tensor,
    errors: Tensor,
    rates: list[float],
    *,
    hold_apart: bool,
    regroup: bool,
) -> tuple[Tensor, Tensor]:
    """Improve `vectors` and `centres` by a step at each of `rates`, in units of `errors` [runs, 1, features, outputs].

    The variables are the centres and each arm's offset from the centre that fits it best, so a fused arm moves
    with its centre. Adam alone would circle an offset of 0 and never land on it. So an offset that turns round
    is set to 0, and it stays there for as long as the penalty's grip outweighs the loss.

    Every arm that is not fused pulls on every centre, and where groups overlap that draws the centres into one.
    With `hold_apart` a centre follows only its own arms. With `regroup`, for a rough start, the arms choose their
    centres anew every few steps.
    """
    arms = slice(vectors.shape[1])
    # Relative to Q, so that Adam's epsilon means the same in any unit.
    at_first = objective(objective.fuse(vectors, centres)[0], centres)
    gradient_unit = errors / at_first.clamp(min=1e-100)[:, None, None, None]
    momentum, power = (torch.zeros_like(torch.cat([vectors, centres], 1)).contiguous() for _ in range(2))
    count = torch.zeros((), device="cpu")

    for step, rate in enumerate(rates):
        if step == 0 or (regroup and step % _REGROUP_EVERY == 0):
            vectors, labels, _ = objective.fuse(vectors, centres)
            members = Clustering(labels, centres.shape[1]).memberships
            point = (torch.cat([vectors - _mix(members, centres), centres], 1) / errors).contiguous()

        by_vector, by_centre, grip = objective.gradients(vectors, centres, members if hold_apart else None)
        excess = 1 - grip / torch.linalg.vector_norm(by_vector, dim=(2, 3)).clamp(min=1e-300)
        by_offset = by_vector * excess.clamp(min=0)[..., None, None]
        gradient = torch.cat([by_offset, by_centre + _mix(members.mT, by_vector)], 1).mul_(gradient_unit)

        before = point[:, arms].clone()
        # The functional form: building a `torch.optim.Adam` imports the compiler, which takes a second.
        adam([point], [gradient], [momentum], [power], [], [count], lr=rate, **_ADAM)
        turned = (point[:, arms] * before).sum((2, 3), keepdim=True) < 0
        point[:, arms].masked_fill_(turned, 0)
        momentum[:, arms].masked_fill_(turned, 0)
        offsets, centres = (point * errors).split(members.shape[1:], 1)
        vectors = offsets + _mix(members, centres)
    return vectors, centres


def _mix(weights: Tensor, coefficients: Tensor) -> Tensor:
    """[runs, n, k] times [runs, k, features, outputs]."""
    return (weights @ coefficients.flatten(2)).unflatten(2, coefficients.shape[2:])
