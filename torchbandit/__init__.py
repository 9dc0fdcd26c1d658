"""Contextual bandits with hard budgets and clustered arms."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchbandit import baselines as baselines
    from torchbandit import choosers as choosers
    from torchbandit import clusterers as clusterers
    from torchbandit import data as data
    from torchbandit import environments as environments
    from torchbandit import estimators as estimators
    from torchbandit import experiments as experiments
    from torchbandit import explorers as explorers
    from torchbandit import feature_maps as feature_maps
    from torchbandit import live as live
    from torchbandit import memories as memories
    from torchbandit import oracles as oracles
    from torchbandit import pricers as pricers
    from torchbandit import schedules as schedules
    from torchbandit import testing as testing
    from torchbandit.core.decision import Decision as Decision
    from torchbandit.core.problem import Problem as Problem
    from torchbandit.core.statistics import Statistics as Statistics
    from torchbandit.errors import InputError as InputError
    from torchbandit.errors import StoreError as StoreError
    from torchbandit.evaluation import Evaluation as Evaluation
    from torchbandit.evaluation import evaluate as evaluate
    from torchbandit.learner import Learner as Learner
    from torchbandit.live import Deployment as Deployment
    from torchbandit.paper import paper_learner as paper_learner
    from torchbandit.simulation import simulate as simulate

__version__ = "0.2.0"

# Names load on first use, so that `torchbandit --help` does not wait for torch.
_MODULES = (
    "baselines",
    "choosers",
    "clusterers",
    "data",
    "environments",
    "estimators",
    "experiments",
    "explorers",
    "feature_maps",
    "live",
    "memories",
    "oracles",
    "pricers",
    "schedules",
    "testing",
)
_HOMES = {
    "Decision": "core.decision",
    "Deployment": "live",
    "Evaluation": "evaluation",
    "InputError": "errors",
    "Learner": "learner",
    "Problem": "core.problem",
    "Statistics": "core.statistics",
    "StoreError": "errors",
    "evaluate": "evaluation",
    "paper_learner": "paper",
    "simulate": "simulation",
}
__all__ = [*_HOMES, *(name for name in _MODULES if name not in ("data", "experiments", "live"))]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])
