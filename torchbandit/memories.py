"""Memories keep the statistics that the clusterer and the estimator are fitted on."""

from typing import Any

import torch
from torch import Tensor

from torchbandit.core.feedback import Correction, Feedback, Plays
from torchbandit.core.part import Part
from torchbandit.core.problem import Problem
from torchbandit.core.statistics import Statistics, add_plays
from torchbandit.errors import InputError

__all__ = ["Memory", "Sums"]


class Memory(Part):
    """Summarises the plays so far. When arms are added, `revise` must make room for them."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "add" in vars(cls) and "correct" not in vars(cls):  # its parent cannot know what weight a play has now
            cls.correct = Memory.correct  # type: ignore[method-assign]

    def add(self, feedback: Feedback) -> None:
        """Count some feedback. Nothing in it needs checking."""
        raise NotImplementedError

    def correct(self, correction: Correction) -> None:
        """Count other outcomes for some earlier plays. A memory that cannot refuses, and nothing changes."""
        raise InputError(f"the memory {type(self).__name__} cannot amend what it has counted: it needs a `correct`")

    def absorb(self, statistics: Statistics) -> None:
        """Count the logged plays of a warm start. `statistics` may have fewer arms, and one run to stand for all."""
        raise NotImplementedError

    def forward(self) -> Statistics:
        """The statistics as they stand. They may share memory with this part. The learner fills in `rounds`."""
        raise NotImplementedError


class Sums(Memory):
    """Running sums over all plays, with equal weight. Its buffers are the sums, so scaling them all fades the past."""

    capturable, stochastic = True, False
    moments: Tensor
    magnitudes: Tensor
    apart_moments: Tensor | None  # those of `Statistics.apart`
    apart_magnitudes: Tensor | None

    def setup(self) -> None:
        problem = self.problem
        self._keep(Statistics.empty(self.stream.runs, problem.arms, problem.features, problem.outputs), None)

    def revise(self, problem: Problem) -> None:
        added = (0, 0, 0, 0, 0, problem.arms - self.moments.shape[1])
        self.moments = torch.nn.functional.pad(self.moments, added)
        if self.apart_moments is not None:
            self.apart_moments = torch.nn.functional.pad(self.apart_moments, added)
        super().revise(problem)

    def add(self, feedback: Feedback) -> None:
        self._count(feedback)

    def correct(self, correction: Correction) -> None:
        for feedback in correction.as_feedback():  # -(-sums + before) + after
            for sums in self.buffers(recurse=False):
                sums.neg_()
            self._count(feedback)

    def _count(self, feedback: Feedback) -> None:
        sums = self._sums(apart=feedback.apart)
        if sums.apart:
            add_plays(sums.apart, _each_outcome(feedback))
        if feedback.closed:
            add_plays(sums, feedback.closed)

    def absorb(self, statistics: Statistics) -> None:
        logged = statistics.to(self.moments.device)
        sums = self._sums(apart=logged.apart is not None)
        for kept, more in [(sums, logged), *([(sums.apart, logged.separated())] if sums.apart else [])]:
            copies = kept.runs // more.runs
            kept.moments[:, : more.arms] += more.moments.repeat(copies, 1, 1, 1)
            kept.feature_magnitudes().add_(more.feature_magnitudes().repeat(copies, 1))

    def clear(self) -> None:
        """Forget every play."""
        for sums in self.buffers(recurse=False):
            sums.zero_()

    def forward(self) -> Statistics:
        return self._sums()

    def _sums(self, apart: bool = False) -> Statistics:
        """A view of the buffers. With `apart`, each outcome gets sums of its own if it has none yet."""
        features = self.problem.features
        sums = Statistics(self.moments, features, 0, self.magnitudes)
        if self.apart_moments is not None:
            sums.apart = Statistics(self.apart_moments, features, 0, self.apart_magnitudes)
        elif apart:
            sums.apart = sums.separated()
            self._keep(sums, sums.apart)
        return sums

    def _keep(self, sums: Statistics, apart: Statistics | None) -> None:
        self.register_buffer("moments", sums.moments)
        self.register_buffer("magnitudes", sums.magnitudes)
        self.register_buffer("apart_moments", None if apart is None else apart.moments)
        self.register_buffer("apart_magnitudes", None if apart is None else apart.magnitudes)


def _each_outcome(feedback: Feedback) -> Plays:
    """The fresh outcomes as plays of runs x outputs runs, with one outcome each. `fresh` may lead with runs."""
    arms, contexts, outcomes = feedback.plays
    return Plays(
        torch.where(feedback.fresh.mT, arms.unsqueeze(1), -1).flatten(0, 1),
        contexts.repeat_interleave(outcomes.shape[-1], 0),
        outcomes.mT.flatten(0, 1).unsqueeze(-1),
    )
