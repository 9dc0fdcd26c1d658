"""What every schedule takes and gives."""

from torchbandit.core.part import Part


class Schedule(Part):
    """Times the learning. The first refit follows the explorer's forced rounds."""

    def patience(self, observed: int, rounds_left: int) -> float:
        """How many rounds of feedback may gather before the estimates and prices take it in."""
        return 1

    def forward(self, observed: int) -> float:
        """After a refit on `observed` rounds, the count at which the next one is due."""
        raise NotImplementedError
