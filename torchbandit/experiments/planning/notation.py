"""Configs as YAML 1.2, in which `2e4` is a number, `no` is text and a repeated key is an error."""

import io
import math
import re
from collections.abc import Mapping, MutableSequence
from itertools import chain
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import ConstructorError, SafeConstructor
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.representer import SafeRepresenter

from torchbandit import limits
from torchbandit.data.text import as_utf8
from torchbandit.errors import InputError


class Unsaved(str):
    """Stands in a saved config for a Python object that YAML cannot hold."""


class _Reader(SafeConstructor):
    def construct_document(self, node: Any) -> Any:
        if _size(node, {}) > limits.CONFIG_VALUES:  # a few nested aliases or merges can stand for billions
            why = f"with aliases spelled out, it is past the limit of {limits.CONFIG_VALUES:,} values"
            raise ConstructorError(None, None, why, node.start_mark)
        return super().construct_document(node)

    def number(self, node: Any) -> float:
        """1e5 is whole, so that it names a setting as 100000 does."""
        if not math.isfinite(value := self.construct_yaml_float(node)):
            raise ConstructorError(None, None, f"{node.value} is not a finite number", node.start_mark)
        return int(value) if "e" in node.value.lower() and value.is_integer() and abs(value) < 2**53 else value

    def unsaved(self, node: Any) -> None:
        why = f"a {node.value} was passed here from Python, and could not be saved"
        raise ConstructorError(None, None, why, node.start_mark)


class _Writer(SafeRepresenter):
    def ignore_aliases(self, data: Any) -> bool:
        return True


_Reader.add_constructor("tag:yaml.org,2002:float", _Reader.number)
_Reader.add_constructor("tag:yaml.org,2002:timestamp", _Reader.construct_yaml_str)  # YAML 1.2 has no dates
_Reader.add_constructor("!unsaved", _Reader.unsaved)
_Writer.add_representer(Unsaved, lambda writer, name: writer.represent_scalar("!unsaved", name))


def _size(node: Any, known: dict[int, int]) -> int:
    """How many values a node stands for."""
    if id(node) not in known:
        known[id(node)] = 1  # a node within itself is refused later
        if not isinstance(node.value, str):
            inner = chain.from_iterable(node.value) if node.id == "mapping" else node.value
            known[id(node)] += sum(_size(each, known) for each in inner)
    return known[id(node)]


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor, yaml.Representer, yaml.width = _Reader, _Writer, 120
    yaml.default_flow_style = False
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    return yaml


def parse(text: str, source: str) -> Any:
    """The value that `text` spells. `source` names it in messages."""
    try:
        return as_tree(_yaml().load(text), source)
    except MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark and "\n" in text else ""
        why = ", ".join(filter(None, [error.context, error.problem]))
        hint = "; indent with spaces, not tabs" if "'\\t'" in why else ""
        raise InputError(f"{source}{place}: {why}{hint}") from None
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{source} is not YAML: {str(error).splitlines()[0]}") from None


def read(path: Path) -> Any:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = as_utf8(str(path), data, None)[0].decode()
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda gap: " " * len(gap[0]), text)
    return parse(text + "\n", str(path))


def dump(value: Any) -> str:
    _yaml().dump(value, text := io.StringIO())
    return text.getvalue()


def as_tree(value: Any, source: str) -> Any:
    """Any mappings and lists, such as OmegaConf's, as dicts with text keys and lists. Aliases are spelled out."""

    def copied(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): copied(item) for key, item in value.items()}
        return list(map(copied, value)) if isinstance(value, MutableSequence) else value

    try:
        return copied(value)
    except RecursionError:
        raise InputError(f"{source} is recursive, or nested too deeply") from None
