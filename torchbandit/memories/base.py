"""What every memory takes and gives."""

from torchbandit.core.feedback import Feedback
from torchbandit.core.part import Part
from torchbandit.core.statistics import Statistics


class Memory(Part):
    """Summarises the plays so far. When arms are added, `revise` must make room for them."""

    def add(self, feedback: Feedback) -> None:
        """Count some feedback. Nothing in it needs checking."""
        raise NotImplementedError

    def absorb(self, statistics: Statistics) -> None:
        """Count the logged plays of a warm start. `statistics` may have fewer arms, and one run to stand for all."""
        raise NotImplementedError

    def forward(self) -> Statistics:
        """The statistics as they stand. They may share memory with this part. The learner fills in `rounds`."""
        raise NotImplementedError
