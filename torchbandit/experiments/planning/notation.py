"""YAML as configs use it.

PyYAML follows YAML 1.1, where `2e4` is text, the key `on` is True, `010` is 8 and a repeated key wins in
silence. Here plain values read as in YAML 1.2, keys are always text, and repeats and NaN are refused.
"""

import math
import re
from pathlib import Path
from typing import Any

import yaml

from torchbandit import limits
from torchbandit.data.text import as_utf8
from torchbandit.errors import InputError

_TAG = "tag:yaml.org,2002:"
_PLAIN = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false)",
    "float": r"[-+]?(?:(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:\.inf|\.nan))",
    "merge": r"<<",
}


class Unsaved(str):
    """Stands in a saved config for a Python object that YAML cannot hold."""


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_document(self, node: yaml.Node) -> Any:
        if (values := _spelled_out(node, {})) > limits.CONFIG_VALUES:
            raise _refusal(
                node, f"{values:,} values, with aliases spelled out, is past the limit of {limits.CONFIG_VALUES:,}"
            )
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(key, "a key must be a name")
            if key.value in seen:
                raise _refusal(key, f"the key {key.value!r} is repeated")
            seen.add(key.value)
        merged = [value for key, value in node.value if key.tag == _TAG + "merge"]
        sources = merged[0].value if merged and isinstance(merged[0], yaml.SequenceNode) else merged
        if not all(isinstance(source, yaml.MappingNode) for source in sources):
            raise _refusal(merged[0], "<< takes a mapping or a list of them")
        inherited = {key: item for source in sources[::-1] for key, item in self.construct_mapping(source).items()}
        return inherited | {
            key.value: self.construct_object(value, deep=True) for key, value in node.value if value not in merged
        }

    def construct_number(self, node: yaml.ScalarNode) -> float:
        text = node.value.replace("_", "").lower()
        if text.lstrip("+-").isdigit():
            return int(text)
        value = float(text.replace(".inf", "inf").replace(".nan", "nan"))
        if not math.isfinite(value):
            raise _refusal(node, f"{node.value} is not a finite number")
        return int(value) if "e" in text and value.is_integer() and abs(value) < 2**53 else value

    def refuse_unsaved(self, node: yaml.ScalarNode) -> None:
        raise _refusal(node, f"a {node.value} was passed here from Python, and could not be saved")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


for _kind, _pattern in _PLAIN.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)
    _Dumper.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)  # so the text "2e4" is quoted
_Loader.add_constructor(_TAG + "float", _Loader.construct_number)
_Loader.add_constructor("!unsaved", _Loader.refuse_unsaved)
_Dumper.add_representer(Unsaved, lambda dumper, name: dumper.represent_scalar("!unsaved", name))


def parse(text: str, source: str) -> Any:
    """The value that `text` spells. `source` names it in messages."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark and "\n" in text else ""
        why = ", ".join(filter(None, [error.context, error.problem]))
        hint = "; indent with spaces, not tabs" if "'\\t'" in why else ""
        raise InputError(f"{source}{place}: {why}{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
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
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _spelled_out(node: yaml.Node, known: dict[yaml.Node, int]) -> int:
    """How many values a node stands for. A few nested aliases can stand for billions."""
    if node not in known:
        known[node] = 1  # an alias inside its own anchor is refused later, by name
        inner = [value for _, value in node.value] if isinstance(node, yaml.MappingNode) else node.value
        known[node] = 1 if isinstance(node, yaml.ScalarNode) else 1 + sum(_spelled_out(item, known) for item in inner)
    return known[node]


def _refusal(node: yaml.Node, why: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=why, problem_mark=node.start_mark)
