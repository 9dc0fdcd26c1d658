"""Parts and networks as plain data. Only classes that the program has already defined are built from it."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torchbandit.core import registry
from torchbandit.core.part import Part
from torchbandit.core.stateful import is_plain
from torchbandit.errors import InputError

_OF_ANY_MODULE = set(vars(nn.Module())) - {"training"}


def to_recipe(value: Any) -> Any:
    """A part as its class name and its arguments, and a network among those as its layers and weights."""
    if isinstance(value, Part):
        call = value._construction()
        return {"part": registry.stored_name(type(value)), **to_recipe({"args": call.args[1:], "kwargs": call.kwargs})}
    if isinstance(value, nn.Module):
        return _network_recipe(value)
    if isinstance(value, np.ndarray | np.generic):
        return torch.tensor(value) if value.ndim else value.item()
    if isinstance(value, dict):
        return {key: to_recipe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_recipe(item) for item in value]
    if not is_plain(value):
        kinds = "numbers, text, arrays, networks or parts"
        raise InputError(f"a part's arguments must be {kinds} to be saved, got {value!r}")
    return value


def from_recipe(value: Any) -> Any:
    """Undo `to_recipe`."""
    if isinstance(value, list):
        return [from_recipe(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"part", "args", "kwargs"}:
        return registry.find(value["part"], Part)(*from_recipe(value["args"]), **from_recipe(value["kwargs"]))
    if value.keys() == {"network", "attributes", "parameters", "buffers", "layers"}:
        return _network(value)
    return {key: from_recipe(item) for key, item in value.items()}


def _network_recipe(network: nn.Module) -> dict[str, Any]:
    name = registry.stored_name(type(network))
    attributes = {key: value for key, value in vars(network).items() if key not in _OF_ANY_MODULE}
    for key, value in attributes.items():
        if not is_plain(value):
            raise InputError(
                f"{name}.{key} cannot be saved: a network may hold layers, tensors, numbers and text, "
                f"such as nn.ReLU() in place of a function, got {value!r:.80}"
            )
    weights = network._parameters.items()
    return {
        "network": name,
        "attributes": attributes,
        "parameters": {key: None if value is None else [value.detach(), value.requires_grad] for key, value in weights},
        "buffers": dict(network._buffers),
        "layers": to_recipe(dict(network._modules)),
    }


def _network(recipe: dict[str, Any]) -> nn.Module:
    """Filled in field by field, since a module does not know the arguments that it was built with."""
    network = object.__new__(registry.find(recipe["network"], nn.Module))
    nn.Module.__init__(network)
    vars(network).update(recipe["attributes"])
    for key, saved in recipe["parameters"].items():
        network.register_parameter(key, saved and nn.Parameter(saved[0].clone(), requires_grad=saved[1]))
    for key, saved in recipe["buffers"].items():
        network.register_buffer(key, None if saved is None else saved.clone())
    network._modules.update(from_recipe(recipe["layers"]))
    return network
