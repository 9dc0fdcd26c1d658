"""What a deployment has been told: its arms, its budget, and the rules by which it renews and plays expire."""

import hashlib
import json
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchbandit import limits
from torchbandit.arguments import amount, as_dict, distinct, per_arm, refuse_unknown
from torchbandit.core import checks
from torchbandit.errors import InputError
from torchbandit.live import periods
from torchbandit.live.names import Names
from torchbandit.live.plays import Draw

_USUAL_PATIENCE = 3600.0  # seconds


@dataclass(frozen=True)
class Terms:
    """Plain data. Amounts are lists with an entry for each of the learner's resources.

    Attributes:
        bounds: [arms][resources], the most that a play can use.
        budget: each period's, before any top-up.
        length: how many decisions a period has, if that was given. With a `period` it is a first guess.
        horizon: with no `period`, the count of all decisions at which this one ends.
        boundary: a time from which periods of a fixed length are counted.
        expire_after, lapse_after: how long a play may be pending, in decisions and in seconds.
        default_consumption: as given, by resource and then perhaps by arm.
    """

    names: Names
    bounds: list[list[float]]
    budget: list[float]
    length: int | None
    horizon: int
    period: str | float | None = None
    timezone: str = "UTC"
    boundary: float = 0.0
    expire_after: int | None = None
    lapse_after: float | None = None
    default_reward: float | None = None
    default_consumption: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        arms: Any,
        budget: Any,
        max_consumption: Any,
        horizon: Any,
        period: Any,
        timezone: Any,
        expire_after: Any,
        default_reward: Any,
        default_consumption: Any,
    ) -> "Terms":
        """From the arguments of a `Deployment`."""
        resources = distinct("budget", list(as_dict("budget", budget)))
        names = Names(distinct("arms", arms), resources, retired=[])
        limits.check("budget", "resources", len(resources), limits.RESOURCES)
        limits.check_models("the deployment", len(names.arms), 1, 1 + names.width)
        period = periods.checked_period(period)
        if resources and horizon is None and period is None:
            raise InputError("a budget needs a horizon, the number of decisions that it should last, or a period")
        bounds = per_arm("max_consumption", max_consumption, names.arms, resources)
        amounts = list(names.amounts("budget", budget).values())
        length = None if horizon is None else checks.whole("horizon", horizon)
        by_clock = isinstance(expire_after, timedelta)
        return cls(
            names,
            bounds.tolist(),
            budget=amounts,
            length=length,
            horizon=length or 0,
            period=period,
            timezone=periods.checked_timezone(timezone),
            expire_after=None if by_clock or expire_after is None else checks.whole("expire_after", expire_after),
            lapse_after=periods.seconds("expire_after", expire_after) if by_clock else None,
            default_reward=None if default_reward is None else amount("default_reward", default_reward, signed=True),
            default_consumption=_checked_defaults(default_consumption, names, bounds),
        )

    @property
    def calendar(self) -> periods.Calendar | None:
        return None if self.period is None else periods.Calendar(self.period, self.timezone)

    @property
    def is_timed(self) -> bool:
        return self.period is not None or self.lapse_after is not None

    def defaults(self, draw: Draw) -> dict[int, float]:
        """The outcomes that a play is taken to have had if they are never reported."""
        values = {} if self.default_reward is None else {0: self.default_reward}
        for name, given in self.default_consumption.items():
            resource = self.names.resources.index(name)
            if (used := given.get(self.names.arms[draw.arm]) if isinstance(given, dict) else given) is not None:
                values[1 + resource] = min(used, draw.bounds[resource])
        return values

    @cached_property
    def caps(self) -> list[list[float]]:
        """[arms][resources], the most that an expected cost counts for: nothing if its bound is 0."""
        most = sys.float_info.max  # a `Choice` holds these, and JSON has no infinity
        return [[most if bound else 0.0 for bound in bounds] for bounds in self.bounds]

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Terms":
        return cls(**{**state, "names": Names(**state["names"])})

    def arguments(self) -> dict[str, Any]:
        """Those of a `Deployment` with these terms, as a message shows them."""
        names = self.names
        bounds = dict(zip(names.arms, map(names.named, self.bounds), strict=True))
        return {
            "arms": names.active,
            "budget": names.named(self.budget),
            "max_consumption": {name: {arm: bounds[arm][name] for arm in names.active} for name in names.resources},
            "horizon": self.length if self.period is None and names.resources else None,
            "period": f"{self.period:.12g} seconds" if isinstance(self.period, float) else self.period,
            "timezone": self.timezone,
            "expire_after": f"{self.lapse_after:.12g} seconds" if self.lapse_after else self.expire_after,
            "default_reward": self.default_reward,
            "default_consumption": self.default_consumption,
        }

    def bounds_for(self, given: Any) -> list[list[float]]:
        """The bounds of one request, [arms][resources]. What `given` leaves out is as usual."""
        return per_arm("max_consumption", given, self.names.arms, self.names.resources, self.bounds).tolist()

    def with_arm(self, name: str, max_consumption: Any) -> "Terms":
        names = self.names
        name = distinct("arms", [*names.active, name])[-1]
        bounds = dict(zip(names.arms, self.bounds, strict=True)) | {name: self._bounds_of_added(name, max_consumption)}
        names = replace(names, arms=list(bounds), retired=[arm for arm in names.retired if arm != name])
        return replace(self, names=names, bounds=list(bounds.values()))

    def without_arm(self, name: str) -> "Terms":
        refuse_unknown("retire_arm", [name], self.names.active)
        return replace(self, names=replace(self.names, retired=[*self.names.retired, str(name)]))

    def lengthened(self, rounds: Any) -> "Terms":
        if (rounds := _count("rounds", rounds, least=0)) and self.period:
            raise InputError("rounds has no effect with a period, which ends by the clock")
        return replace(self, horizon=self.horizon + rounds)

    def with_budget(self, budget: Any) -> "Terms":
        return replace(self, budget=self.overlaid(self.budget, "budget", budget))

    def started_anew(self, budget: Any, horizon: Any, decisions: int) -> "Terms":
        """Those of a period that starts after so many `decisions`."""
        length = self.length if horizon is None else _count("horizon", horizon)
        return replace(self.with_budget(budget), length=length, horizon=decisions + (length or 0))

    def patient(self, shared: bool) -> "Terms":
        """With a time after which plays expire, if the terms rest on that or other workers' plays may be lost."""
        needed = shared or self.period or self.default_reward is not None or self.default_consumption
        return (
            replace(self, lapse_after=self.lapse_after or _USUAL_PATIENCE) if needed and not self.expire_after else self
        )

    def overlaid(self, amounts: list[float], argument: str, given: Any) -> list[float]:
        """`amounts`, but for the resources that are `given`."""
        numbered = self.names.numbered(self.names.amounts(argument, given))
        if tiny := [value for value in numbered.values() if 0 < value < 1 / checks.LARGEST]:
            raise InputError(f"{argument} must be 0 or at least {1 / checks.LARGEST:g}, got {tiny[0]!r}")
        return [numbered.get(resource, old) for resource, old in enumerate(amounts)]

    def _bounds_of_added(self, name: str, given: Any) -> list[float]:
        names = self.names
        if given is not None:
            return [*per_arm("max_consumption", given, [name], names.resources)[0].tolist(), *[0.0] * names.unnamed]
        if name in names.retired:
            return self.bounds[names.arms.index(name)]
        if any(bounds != self.bounds[0] for bounds in self.bounds):
            raise InputError(f"arm {name!r} needs a max_consumption, since the other arms' differ")
        return self.bounds[0]


def digest(*values: Any) -> str:
    """Of plain data. The order of a mapping does not count."""
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:12]


def _checked_defaults(given: Any, names: Names, bounds: np.ndarray) -> dict[str, Any]:
    table = per_arm("default_consumption", given, names.arms, names.resources, np.full_like(bounds, np.nan).tolist())
    defaults: dict[str, Any] = {}
    for name, value in as_dict("default_consumption", given).items():
        used, most = (each[:, names.resources.index(name)] for each in (table, bounds))
        if by_arm := isinstance(value, Mapping | pd.Series):
            defaults[str(name)] = {arm: each for arm, each in zip(names.arms, used.tolist(), strict=True) if each >= 0}
        else:
            defaults[str(name)] = used.item(0)
        if (used > (most if by_arm else most.max())).any():
            raise InputError(f"default_consumption[{name!r}] is above max_consumption, the most that a play can use")
    return defaults


def _count(argument: str, value: Any, least: int = 1) -> int:
    checks.number(argument, value, least, most=1e15)  # first, since it is the tighter limit
    return checks.whole(argument, value, least)
