"""A network's features under a Bayesian linear model."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchbandit import limits
from torchbandit.clusterers.base import Clustering
from torchbandit.core import checks
from torchbandit.core.belief import Belief
from torchbandit.core.draws import torch_seeded
from torchbandit.core.feedback import Feedback
from torchbandit.core.posterior import Posterior
from torchbandit.core.problem import Problem
from torchbandit.core.stateful import Stateful
from torchbandit.core.statistics import Statistics
from torchbandit.core.stream import Stream
from torchbandit.errors import InputError
from torchbandit.estimators.samples import FromSamples, Rows, Samples
from torchbandit.estimators.shrunk import ShrunkToCluster
from torchbandit.memories import Sums
from torchbandit.numerics.linalg import apply, ratio

_HIDDEN, _WIDTH = 32, 12
_PLAYS_PER_STEP = 2  # so that a handful of plays is not learned by heart


class Neural(FromSamples):
    """Each run trains a network of its own, which all its arms share. Each arm has a Bayesian last layer.

    At each refit Adam trains the network on the latest plays, and the last layers are fitted to those plays anew, by
    `ShrunkToCluster`. In between, the last layers alone learn. So the posterior is linear in the network's
    features, and every oracle can read it.

    Args:
        network: maps [rows, features] to [rows, width], without the last layer. It is copied, and run in float64
            and in evaluation mode. The default has two layers, of 32 and 12 units.
        buffer: how many of the latest plays each run keeps. Older ones live on in the network alone. Of a longer
            log, a random sample is kept.
        steps: the most steps of Adam at a refit.
        batch: the plays in a step.
        learning_rate: Adam's.
        reset: whether each run draws the first weights of the layers that are not frozen. Turn it off to start
            from a trained network.
        standardise: whether the network's inputs are centred and scaled first. By default they are, unless it comes
            trained: with `reset` off, or with a frozen layer.

    Example:
        >>> network = torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.Tanh())
        >>> world = tb.environments.Synthetic(arms=4, features=5, horizon=50).start(runs=2)
        >>> learner = tb.Learner(world.problem, runs=2, estimator=tb.estimators.Neural(network))
        >>> tally = tb.simulate(learner, world)
        >>> learner.estimator().coefficients.shape  # [runs, arms, outputs, 8 features and a constant]
        torch.Size([2, 4, 4, 9])
    """

    stochastic = False
    network: nn.Module | None

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        buffer: int = 4096,
        steps: int = 100,
        batch: int = 64,
        learning_rate: float = 0.01,
        reset: bool = True,
        standardise: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module | None):
            raise InputError(f"network must be a torch.nn.Module, got {network!r:.80}")
        vars(self)["network"] = network  # not a submodule: moving the learner must leave the user's own alone
        self.buffer = checks.whole("buffer", buffer)
        self.steps, self.batch = checks.whole("steps", steps, 0), checks.whole("batch", batch)
        self.learning_rate = checks.number("learning_rate", learning_rate, strict=True)
        self.reset, self.standardise = reset, standardise
        self.steps_taken, self.came_apart = 0, False
        self.thread_safe = network is None and type(self) is Neural

    def setup(self) -> None:
        problem, stream = self.problem, self.stream
        limits.check_product(
            "the network's training", limits.CELLS, runs=stream.runs, steps=self.steps, batch=self.batch
        )
        network = _default_network(problem.features) if self.network is None else self.network
        self.networks = Networks(network, problem.features, stream.child("weights"), self.reset or self.network is None)
        trained = self.network is not None and not (self.reset and all(p.requires_grad for p in network.parameters()))
        self.takes_raw_inputs = trained if self.standardise is None else not self.standardise
        self.samples = Samples(problem, stream.runs, self.buffer)
        self.sums = Sums().bind(self._on_features(problem), stream.child("sums"))
        self.last_layer = ShrunkToCluster().bind(self._on_features(problem), stream.child("last layer"))

    def revise(self, problem: Problem) -> None:
        self.last_layer.revise(self._on_features(problem))
        super().revise(problem)

    def fit(self, statistics: Statistics, clustering: Clustering) -> None:
        rows = self.samples()
        self.samples.rescale()
        if self.sums().arms != statistics.arms or not self.steps_taken:  # training starts from the last layers
            self._fit_last_layer(rows, statistics, clustering)
        self._train(rows)
        self._fit_last_layer(rows, statistics, clustering)

    def forward(self) -> Posterior:
        linear = self.last_layer()
        return _OnFeatures(**vars(linear), linear=linear, features=self._features, limits=self.samples.outcome_range())

    def _take(self, statistics: Statistics, feedback: Feedback) -> None:
        rows = Rows.of(feedback)
        if (count := rows.arms.shape[1]) > self.buffer:  # a long log may be sorted, so its end is no fair sample
            rows = rows.at(self.stream.child("sample").uniform(count).argsort())
        self.samples.add(rows)
        self.came_apart |= feedback.apart
        if self.last_layer.log_prior is not None:
            feedback = feedback.mapped(self._features)
            self.sums.add(feedback)
            self.last_layer.on_feedback(replace(self.sums(), rounds=statistics.rounds), feedback)

    def _fit_last_layer(self, rows: Rows, statistics: Statistics, clustering: Clustering) -> None:
        self.sums.revise(self.last_layer.problem)
        self.sums.clear()
        if rows.arms.shape[1]:
            plays = rows.plays()._replace(contexts=self._features(rows.contexts))
            pieces = Feedback(plays, rows.known, closed=None, billed=None, apart=True)
            self.sums.add(pieces if self.came_apart else Feedback.whole(plays))
        self.last_layer.fit(replace(self.sums(), rounds=statistics.rounds), clustering)

    @torch.enable_grad()
    def _train(self, rows: Rows) -> None:
        """Least squares on standardised outcomes, with last layers that start from the posterior mean."""
        steps = min(self.steps, rows.arms.shape[1] // _PLAYS_PER_STEP)
        if not steps or not self.networks.names:
            return
        counts = rows.known.sum(1, keepdim=True)
        level = ratio(rows.outcomes.sum(1, keepdim=True), counts)
        centred = (rows.outcomes - level) * rows.known
        factor = ratio(counts, centred.square().sum(1, keepdim=True)).sqrt()
        heads = self.last_layer().coefficients.clone()  # [runs, arms, outputs, width + 1]
        heads[..., -1] -= level
        heads = (heads * factor.unsqueeze(-1)).requires_grad_()

        weights = [values.clone().requires_grad_() for values in self.networks.weights()]
        optimizer = torch.optim.Adam([heads, *weights], self.learning_rate)
        drawn = self.samples.draw(self.stream.uniform(steps, self.batch, start=self.steps_taken).flatten(1))
        runs = torch.arange(len(heads), device=heads.device).unsqueeze(1)
        for step, (arms, contexts, outcomes, known) in enumerate(drawn.split(self.batch)):
            features = _with_constant(self.networks(self._inputs(contexts), weights))
            errors = (apply(heads[runs, arms], features) - (outcomes - level) * factor) * known
            optimizer.param_groups[0]["lr"] = self.learning_rate * (1 - step / steps)
            optimizer.zero_grad()
            errors.square().mean((1, 2)).sum().backward()  # a sum over runs, so that none affects another
            optimizer.step()

        self.steps_taken += steps
        for kept, trained in zip(self.networks.weights(), weights, strict=True):
            kept.copy_(trained.detach())

    def _features(self, contexts: Tensor) -> Tensor:
        """[runs, ..., features] -> [runs, ..., width + 1]."""
        return _with_constant(self.networks(self._inputs(contexts))).to(contexts.dtype)

    def _inputs(self, contexts: Tensor) -> Tensor:
        return contexts.double() if self.takes_raw_inputs else self.samples.standardised(contexts)

    def _on_features(self, problem: Problem) -> Problem:
        width = self.networks.width + 1
        limits.check_models("the network's last layer", problem.arms, width, problem.outputs, self.stream.runs)
        return replace(problem, features=width, blocks=())


@dataclass(frozen=True, kw_only=True)
class _OnFeatures(Posterior):
    """Means are kept within the outcomes seen. An arm that is extrapolated far below them would never be tried."""

    linear: Posterior
    features: Callable[[Tensor], Tensor]
    limits: tuple[Tensor, Tensor]

    def regressors(self, contexts: Tensor) -> Tensor:
        return self.features(contexts)

    def predict(self, contexts: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = self.linear.predict(self.features(contexts))
        return mean.clamp(*(limit[:, None, None].to(mean.dtype) for limit in self.limits)), deviation

    expected, forecast, best_case = Belief.expected, Belief.forecast, Belief.best_case


def _default_network(features: int) -> nn.Module:
    with torch_seeded(0):
        return nn.Sequential(nn.Linear(features, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, _WIDTH), nn.Tanh())


def _with_constant(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features, (0, 1), value=1.0)


class Networks(Stateful):
    """Copies of `network` in float64 and evaluation mode, run as one batch. Frozen parameters are shared.

    Attributes:
        width: how many features the network gives.
    """

    def __init__(self, network: nn.Module, features: int, stream: Stream, reset: bool) -> None:
        super().__init__()
        self.layers = _copy(network)
        self.width = _width(self.layers, features)
        self.names = [name for name, parameter in self.layers.named_parameters() if parameter.requires_grad]
        runs = [_first_weights(self.layers, seed, reset) for seed in stream.keys.tolist()]
        for i, name in enumerate(self.names):
            self.register_buffer(f"weights_{i}", torch.stack([weights[name] for weights in runs]))
        self._try_out(torch.zeros(stream.runs, 2, features, dtype=torch.float64))

    def weights(self) -> list[Tensor]:
        """The trainable ones, each with a leading `runs` axis."""
        return [getattr(self, f"weights_{i}") for i in range(len(self.names))]

    def forward(self, inputs: Tensor, weights: list[Tensor] | None = None) -> Tensor:
        """Float64 [runs, ..., features] -> [runs, ..., width], under `weights` or the present ones."""

        def one_run(own: list[Tensor], rows: Tensor) -> Tensor:
            return torch.func.functional_call(self.layers, dict(zip(self.names, own, strict=True)), rows)

        self.layers.eval()
        outputs = torch.vmap(one_run)(weights or self.weights(), inputs.flatten(1, -2))
        return outputs.unflatten(1, inputs.shape[1:-1])

    def _try_out(self, inputs: Tensor) -> None:
        """Some layers cannot be batched, or take another path when no gradient is wanted."""
        try:
            with torch.enable_grad():
                if weights := [values.clone().requires_grad_() for values in self.weights()]:
                    self(inputs, weights).sum().backward()
            with torch.no_grad():
                self(inputs)
        except RuntimeError as error:
            raise InputError(f"torch.vmap cannot run the network for several runs at once: {error}") from None


def _copy(network: nn.Module) -> nn.Module:
    weights = [parameter for _, parameter in network.named_parameters(remove_duplicate=False)]
    if len(set(weights)) < len(weights):
        raise InputError("the network must not use one layer or parameter in two places")
    if any(map(nn.parameter.is_lazy, weights)):
        raise InputError("the network has a lazy layer: give it its sizes, or call the network once first")
    try:
        return deepcopy(network).cpu().double().eval()
    except (RuntimeError, TypeError) as error:
        raise InputError(f"the network cannot be copied: {error}") from None


@torch.no_grad()
def _width(network: nn.Module, features: int) -> int:
    wanted = f"the network must map [rows, features={features}] to [rows, any width]"
    try:
        outputs = network(torch.zeros(2, features, dtype=torch.float64))
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{wanted}: {error}") from None
    if not isinstance(outputs, Tensor) or outputs.ndim != 2 or len(outputs) != 2:
        raise InputError(f"{wanted}, got {getattr(outputs, 'shape', type(outputs))}")
    return outputs.shape[1]


def _first_weights(network: nn.Module, seed: int, reset: bool) -> dict[str, Tensor]:
    network = deepcopy(network)
    with torch_seeded(seed):
        for layer in network.modules():
            if reset and callable(draw := getattr(layer, "reset_parameters", None)):
                draw()
    return {name: parameter.detach() for name, parameter in network.named_parameters()}
