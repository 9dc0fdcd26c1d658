"""A deployment's arms and resources by name, and a log's plays matched to them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchbandit.arguments import amount, as_dict, as_list, per_arm, refuse_unknown
from torchbandit.data import FeatureEncoder, Log
from torchbandit.data.column import column_name
from torchbandit.errors import InputError


@dataclass(frozen=True)
class Names:
    """Translates names to a learner's positions. A retired arm keeps its position and its model.

    `unnamed` counts the resources that nothing uses. Only a stored deployment with no budget may have one: the
    models that it holds have that outcome.
    """

    arms: list[str]
    resources: list[str]
    retired: list[str]
    unnamed: int = 0

    @property
    def active(self) -> list[str]:
        retired = set(self.retired)
        return [arm for arm in self.arms if arm not in retired]

    @property
    def width(self) -> int:
        """How many resources the learner has."""
        return len(self.resources) + self.unnamed

    def mask(self, available: Iterable[str] | None) -> list[bool]:
        """Which arms are both available and not retired."""
        if available is None and not self.retired:
            return [True] * len(self.arms)
        wanted = self.arms if available is None else as_list("available", available)
        refuse_unknown("available", wanted, self.arms)
        playable = set(wanted).difference(self.retired)
        return [arm in playable for arm in self.arms]

    def amounts(self, argument: str, given: Any) -> dict[str, float]:
        """A checked amount for some of the resources."""
        given = as_dict(argument, given)
        refuse_unknown(argument, given, self.resources)
        return {str(name): amount(f"{argument}[{name!r}]", value) for name, value in given.items()}

    def numbered(self, amounts: Mapping[str, float]) -> dict[int, float]:
        return {self.resources.index(name): used for name, used in amounts.items()}

    def outcomes(self, reward: Any, consumption: Any) -> dict[int, float]:
        """A checked report, with the reward as outcome 0. An unnamed resource's use comes with the reward."""
        costs = {
            1 + resource: used for resource, used in self.numbered(self.amounts("consumption", consumption)).items()
        }
        if reward is None:
            return costs
        unnamed = dict.fromkeys(range(1 + len(self.resources), 1 + self.width), 0.0)
        return {0: amount("reward", reward, signed=True)} | costs | unnamed

    def named(self, values: Iterable[Any]) -> dict[str, Any]:
        """From a value for each of the learner's resources."""
        return dict(zip(self.resources, values, strict=False))


def samples_for(log: Log, names: Names, encoder: FeatureEncoder, consumption: Any) -> list[np.ndarray]:
    """The arrays for `summarise`, matched to a deployment by name. `consumption` stands in for missing cost columns."""
    if log.encoder.state()["columns"] != encoder.state()["columns"]:
        raise InputError(
            "the log was read with other features than this deployment's; give warm_start its path or DataFrame"
        )
    refuse_unknown("the log's arm column", log.arms, names.arms)
    position = {arm: i for i, arm in enumerate(names.arms)}
    played = np.array([position[arm] for arm in log.arms])[log.played]

    logged = dict(zip(log.resources, log.outcomes[:, 1:].T, strict=True))
    lacking = [name for name in names.resources if column_name(name) not in logged]
    if unknown := [name for name in lacking if name not in as_dict("consumption", consumption)]:
        raise InputError(
            f"the log has no column 'cost_{unknown[0]}'; add it, or say what a play used with "
            f"consumption={{{unknown[0]!r}: amount}}"
        )
    assumed = per_arm("consumption", consumption, names.arms, lacking)

    outcomes = np.zeros((len(played), 1 + names.width))
    outcomes[:, 0] = log.outcomes[:, 0]
    for i, name in enumerate(names.resources, 1):
        outcomes[:, i] = assumed[played, lacking.index(name)] if name in lacking else logged[column_name(name)]
    return [played, log.contexts, outcomes]
