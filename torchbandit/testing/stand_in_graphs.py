"""CUDA graphs for the stand-in device.

A graph keeps each operation with the very numbers and memory that it was given, so a stale one shows as a wrong result.
"""

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage
from torch.utils._pytree import tree_leaves

# They wait for the host: to check for errors, or since their library does.
_WAITING = {"_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "_linalg_check_errors", "cholesky", "equal"}
_WAITING |= {"cholesky_solve", "cholesky_inverse", "linalg_matrix_exp"}


class _Place(NamedTuple):
    """Where a tensor lies. Like an address, it does not keep the memory alive."""

    memory: int
    dtype: torch.dtype
    offset: int
    shape: torch.Size
    stride: tuple[int, ...]


class _Operation(NamedTuple):
    function: Any
    arguments: Any
    results: list[int | None]  # the memory of each that is new


class Graph:
    """As `torch.cuda.CUDAGraph`. A capture leaves memory as it found it, and leaves no values in what it allocates."""

    def __init__(self, device: Any) -> None:
        self.device, self.operations, self.refusal = device, list[_Operation](), ""
        self._memories: list[weakref.ref[UntypedStorage]] = []
        self._numbers: dict[int, int] = {}  # by a storage's id
        self._last_use: dict[int, int] = {}
        self._own: set[int] = set()
        self._before: dict[int, tuple[UntypedStorage, UntypedStorage]] = {}

    def capture_begin(self, pool: Any = None, capture_error_mode: str = "global") -> None:
        if self.device.capturing is not None:
            raise RuntimeError("a capture is under way already")
        self.device.capturing = self

    def capture_end(self) -> None:
        self.device.capturing = None
        with torch._C._DisableTorchDispatch():
            for storage, content in self._before.values():
                storage.copy_(content)
            for number in self._own:
                if (unwritten := self._memories[number]()) is not None:
                    torch.empty(0, dtype=torch.uint8).set_(unwritten).fill_(255)  # NaN as a float
        self._before.clear()
        if self.refusal:  # even if the step has caught that error
            raise RuntimeError("operation failed due to a previous error during capture")

    def refuse(self, what: str) -> None:
        self.refusal = f"{what} is not permitted while a graph is being captured"
        raise RuntimeError(self.refusal)

    def vet(self, function: Any, name: str, arguments: Any, touches_host: bool) -> None:
        """Refuse what CUDA refuses."""
        if torch.Tag.data_dependent_output in function.tags or name in _WAITING:
            self.refuse(f"waiting for the host, as {name} does,")
        if touches_host:
            self.refuse(f"a copy between the host and the device, as in {name},")
        if name.lstrip("_").startswith("index") and isinstance(arguments[1], list):
            is_dynamic = any(index is not None and index.dtype == torch.bool for index in arguments[1])
        else:
            is_dynamic = torch.Tag.dynamic_output_shape in function.tags
        if is_dynamic:
            self.refuse(f"a shape that depends on values, as in {name},")

    def record(self, function: Any, args: Any, kwargs: dict[str, Any], constants: list[Tensor]) -> Any:
        """Gives the result, which is computed for its shape alone. `constants` are the host's tensors."""
        names = [each.name for each in function._schema.arguments]
        given = dict(zip(names, args, strict=False)) | kwargs
        for each in function._schema.arguments:
            for target in tree_leaves(given.get(each.name)) if each.alias_info and each.alias_info.is_write else ():
                if (
                    number := self._number(storage := target.untyped_storage())
                ) not in self._own and number not in self._before:
                    self._before[number] = storage, storage.clone()

        def place(tensor: Tensor) -> Any:
            if any(tensor is each for each in constants):
                return tensor.clone()
            self._last_use[number := self._number(tensor.untyped_storage())] = len(self.operations)
            return _Place(number, tensor.dtype, int(tensor.storage_offset()), tensor.shape, tensor.stride())

        arguments = _mapped(place, (args, kwargs))
        known, result = len(self._memories), function(*args, **kwargs)
        numbers = [self._number(each.untyped_storage()) for each in tree_leaves(result) if isinstance(each, Tensor)]
        self._own.update(new := [number for number in numbers if number >= known])
        self._last_use.update(dict.fromkeys(new, len(self.operations)))
        self.operations.append(_Operation(function, arguments, [each if each in new else None for each in numbers]))
        return result

    def replay(self) -> None:
        """It counts as one launch."""
        self.device.kernels["graph"] += 1
        temporary: dict[int, UntypedStorage] = {}

        def found(place: _Place) -> Tensor:
            if (storage := temporary.get(place.memory, self._memories[place.memory]())) is None:
                raise RuntimeError("a graph uses memory that has been freed since it was captured")
            used.append(place.memory)
            return torch.empty(0, dtype=place.dtype).set_(storage, place.offset, place.shape, place.stride)

        with torch._C._DisableTorchDispatch(), torch.no_grad():
            for turn, (function, arguments, results) in enumerate(self.operations):
                used: list[Any] = list(results)
                args, kwargs = _mapped(found, arguments, _Place)
                result = function(*args, **kwargs)
                for number, each in zip(results, [result] if isinstance(result, Tensor) else result or (), strict=True):
                    if number is not None and (kept := self._memories[number]()) is not None:
                        kept.copy_(each.untyped_storage())
                    elif number is not None:
                        temporary[number] = each.untyped_storage()
                for number in used:
                    if self._last_use.get(number) == turn:
                        temporary.pop(number, None)

    def _number(self, storage: UntypedStorage) -> int:
        number = self._numbers.get(id(storage))
        if number is None or self._memories[number]() is not storage:
            number = self._numbers[id(storage)] = len(self._memories)
            self._memories.append(weakref.ref(storage))
        return number


def _mapped(function: Any, value: Any, kind: type = Tensor) -> Any:
    if isinstance(value, kind):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([_mapped(function, item, kind) for item in value])
    return {name: _mapped(function, item, kind) for name, item in value.items()} if type(value) is dict else value
