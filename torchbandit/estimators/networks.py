"""One network's layers with a set of weights for each run."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from torchbandit.core.stateful import Stateful
from torchbandit.errors import InputError
from torchbandit.numerics.generators import torch_seeded
from torchbandit.numerics.stream import Stream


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
