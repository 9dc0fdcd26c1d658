"""Random numbers drawn ahead of the rounds that need them, for a device on which each operation is dear."""

from collections.abc import Callable

from torch import Tensor

from torchbandit.numerics.stream import Stream


class Ahead:
    """Draws at least `rounds` rounds at a time off the CPU. A stream's rows do not depend on how they are cut."""

    def __init__(self, rounds: int) -> None:
        self.rounds = rounds
        self.clear()

    def clear(self) -> None:
        self._kept: tuple[Tensor, int, Tensor] | None = None  # the stream's keys, the first round and the draws

    def read(self, stream: Stream, draw: Callable[[int, int], Tensor], round: int, rounds: int) -> Tensor:
        """What `draw(round, rounds)` takes from `stream`, [runs, rounds, ...]. It may be a view: do not write to it."""
        if stream.keys.is_cpu or rounds >= self.rounds:
            return draw(round, rounds)
        if not self._holds(stream, round, rounds):
            self.clear()  # before the new draws need the room
            self._kept = stream.keys, round, draw(round, self.rounds)
        assert self._kept is not None
        _, first, draws = self._kept
        return draws.narrow(1, round - first, rounds)

    def _holds(self, stream: Stream, round: int, rounds: int) -> bool:
        kept = self._kept
        return kept is not None and kept[0] is stream.keys and kept[1] <= round <= kept[1] + self.rounds - rounds
