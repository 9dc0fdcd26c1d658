"""The classifier-Lasso's objective Q, on sufficient statistics."""

import math

import torch
from torch import Tensor

from torchbandit.clusterers.regressions import misfits, residuals
from torchbandit.core.statistics import Statistics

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

    def __init__(self, data: Statistics, used: Tensor, centres: Tensor, penalty: float | None) -> None:
        self.data, self.used, self.played = data, used.unsqueeze(1), data.count > 0
        arms = self.played.sum(1, keepdim=True).clamp(min=1)
        self.plays_per_arm = data.count.sum(1, keepdim=True).clamp(min=1) / arms
        self.gram = data.gram / self.plays_per_arm[..., None, None]
        self.cross = data.cross / self.plays_per_arm[..., None, None]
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
        by_loss = self.gram @ vectors - self.cross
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
