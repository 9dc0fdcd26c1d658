"""Classes by name. A saved file can only name one that the program has already defined: nothing is imported."""

from typing import TypeVar

from torchbandit.errors import InputError

Base = TypeVar("Base")
_KNOWN: dict[str, type] = {}


def register(cls: type) -> None:
    _KNOWN[stored_name(cls)] = cls


def is_shipped(class_or_function: object) -> bool:
    return str(getattr(class_or_function, "__module__", "")).startswith("torchbandit.")


def stored_name(cls: type) -> str:
    """Shipped classes leave their file out, so that moving one breaks no checkpoint."""
    return f"{'torchbandit' if is_shipped(cls) else cls.__module__}.{cls.__qualname__}"


def find(name: str, base: type[Base]) -> type[Base]:
    """The subclass of `base` called `name`. Of several, as in a notebook, the registered one is the newest."""
    unseen = [_KNOWN[name]] if name in _KNOWN else [base]
    while unseen:
        cls = unseen.pop()
        if issubclass(cls, base) and stored_name(cls) == name:
            return cls
        unseen += type.__subclasses__(cls)
    raise InputError(f"the checkpoint uses the class {name}: import its module before loading")
