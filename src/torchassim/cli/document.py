"""Reading a config file and its command-line overrides into plain Python values."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import Composer
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, ScalarNode
from ruamel.yaml.representer import SafeRepresenter

from torchassim.data.tables.text import read_text

LARGEST_CONFIG_MB = 1
DEEPEST_NESTING = 50
MOST_VALUES = 1_000_000  # with each alias counted as a copy of what it stands for

_TAG = "tag:yaml.org,2002:"
_PLAIN_TYPES = ("map", "seq", "str", "int", "float", "bool", "null", "merge")
_QUOTED_OR_TAB = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\t""")
_KEYS_OF_NAMES = ("holdout", "names", "variables", "time", "error_sd", "covariates", "forcing")
_KEYS_OF_PATHS = ("truth", "values", "ranges", "points")


class ConfigError(ValueError):
    """A config that cannot be used. The message names the key."""


def load_document(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The YAML 1.2 mapping in `path`, with each `key.path=value` applied."""
    if path.suffix.lower() in (".csv", ".tsv", ".nc", ".nc4", ".zarr"):
        raise ConfigError(f"{path} looks like data, not a config. `torchassim init` writes a config for it.")
    text = read_text(path, LARGEST_CONFIG_MB, "Large arrays belong in Python code.", "Save it as UTF-8.")
    document = _parse_indented(text.replace("\xa0", " "), path)  # web pages indent with no-break spaces
    if not isinstance(document, dict):
        raise ConfigError(f"{path} must be a YAML mapping with the keys data, model and filter")
    return with_overrides(document, overrides)


def with_overrides(document: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """A copy of `document` with each `key.path=value` applied."""
    for override in overrides:
        key, separator, text = override.partition("=")
        if not separator or not key:
            raise ConfigError(f"{override!r} is not an override. Write key.path=value, as in filter.members=50.")
        if len(keys := key.split(".")) > DEEPEST_NESTING:
            raise ConfigError(f"{key[:40]}... is nested deeper than the limit of {DEEPEST_NESTING} levels")
        document = _with_value(document, keys, parse_value(text, key), key)
    return dict(document)


def parse_value(text: str, key: str) -> Any:
    """The value that `text` on the command line gives the key path `key`."""
    # The shell has removed any quotes, without which a format such as %d/%m/%Y, or a lone comma, is not YAML.
    if re.match(r"[%,|>@`#*&]|[-?:]$|\s+$", text):
        return text
    return _parse(text, f"{key}={text[:80]}", key.rpartition(".")[2])


def dump_document(document: dict[str, Any]) -> str:
    """YAML text for `document`, with its keys in their order."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer = _Quoting
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 110
    yaml.dump(document, text)
    return text.getvalue()


class _Quoting(SafeRepresenter):
    """ruamel leaves some text bare, such as ?-, that it then cannot read."""

    def represent_scalar(self, tag: Any, value: Any, style: Any = None, anchor: Any = None) -> Any:
        is_odd = tag == f"{_TAG}str" and not re.fullmatch(r"[\w./][\w./ +-]*", value)
        return super().represent_scalar(tag, value, '"' if is_odd else style, anchor)


def _parse_indented(text: str, path: Path) -> Any:
    """YAML forbids tabs. They are accepted if every usual width that makes sense of the file gives it one meaning."""
    if (tab := text.find("\t")) < 0:
        return _parse(text, str(path))
    meanings: list[Any] = []
    errors = []
    # An editor that mixes the two turns every tab's width of spaces into a tab.
    spaces = max(map(len, re.findall(r"^\t*( *)[^\s#]", text, re.M)), default=0)
    for width in 8, 4, 2:
        if meanings and width <= spaces < 8:
            break
        spaced = re.sub(r"^[ \t]+", lambda indent: indent[0].expandtabs(width), text, flags=re.M)  # noqa: B023
        try:
            meanings.append(_parse(_QUOTED_OR_TAB.sub(lambda found: found[1] or " ", spaced), str(path)))
        except ConfigError as error:
            errors.append(error)
    if not meanings:
        raise errors[0]
    if len(set(map(repr, meanings))) > 1:
        line = text.count("\n", 0, tab) + 1
        raise ConfigError(f"{path}, line {line}: the meaning depends on the width of a tab. Indent with spaces.")
    return meanings[0]


class _BoundedComposer(Composer):
    """Holds a document to the limits while it is being read, before any alias is expanded."""

    def __init__(self, loader: Any = None) -> None:
        super().__init__(loader)
        self._level = 0
        self._extents: dict[int, tuple[int, int]] = {}  # the number of values and of levels in each finished node

    def compose_node(self, parent: Any, index: Any) -> Any:
        line = self.parser.peek_event().start_mark.line + 1
        self._level += 1
        self._require(line, 0, self._level)
        node = super().compose_node(parent, index)
        self._level -= 1
        if id(node) not in self._extents:
            if node.end_mark is None:
                raise ValueError(f"line {line}: an alias stands for something that contains it")
            extents = [self._extents[id(child)] for child in _children(node)]
            values, levels = sum(count for count, _ in extents), max((depth for _, depth in extents), default=0)
            self._extents[id(node)] = values + 1, levels + 1
            self._require(line, values + 1, levels + 1)
            _keep_text(node, line)
        return node

    @staticmethod
    def _require(line: int, values: int, levels: int) -> None:
        if levels > DEEPEST_NESTING:
            raise ValueError(f"line {line}: it is nested deeper than the limit of {DEEPEST_NESTING} levels")
        if values > MOST_VALUES:
            raise ValueError(f"line {line}: its aliases expand beyond the limit of {MOST_VALUES:,} values")


def _children(node: Any) -> list[Any]:
    if isinstance(node, MappingNode):
        return [child for pair in node.value for child in pair]
    return [] if isinstance(node, ScalarNode) else node.value


def _keep_text(node: Any, line: int) -> None:
    """Mark as text what YAML would turn into a number or a date though it is a name: keys, 007, and lists of names."""
    kind = str(node.tag).removeprefix(_TAG)
    if isinstance(node, ScalarNode):
        if kind in ("timestamp", "value") or (kind == "int" and re.fullmatch(r"0\d+", node.value)):
            _as_text(node)
            return
        if not node.style and re.fullmatch("[\u201c\u201e\u2018].*[\u201c\u201d\u2019]", node.value):
            node.value = node.value[1:-1]  # a word processor's quotes
    if kind not in _PLAIN_TYPES:
        raise ValueError(f"line {line}: the tag {kind!r} is not allowed. Use numbers, text, lists and mappings.")
    for key, value in node.value if isinstance(node, MappingNode) else ():
        if not isinstance(key, ScalarNode):
            raise ValueError(f"line {key.start_mark.line + 1}: a key must be a name")
        if key.value != "<<":
            _as_text(key)
        _keep_names(key.value, value)


def _keep_names(key: str, node: Any) -> None:
    if key in _KEYS_OF_NAMES and not isinstance(node, MappingNode):
        for name in _children(node):
            _as_text(name)


def _as_text(node: Any) -> None:
    if isinstance(node, ScalarNode):
        node.tag = f"{_TAG}str"


def _parse(text: str, label: str, key: str = "") -> Any:
    """The value of `text`, which stands under `key`."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Composer = _BoundedComposer
    try:
        if (node := yaml.compose(text)) is None:
            return None
        _keep_names(key, node)
        return yaml.constructor.construct_document(node)
    except YAMLError as error:
        problem = str(error).replace('in "<unicode string>", ', "at ").partition("\nTo suppress")[0].strip()
        if re.search(r"(?:[:\[,-]\s*)\*[*./_-]", text):  # YAML takes it for an alias
            problem += '\nA pattern that starts with * needs quotes, as in "*.nc".'
        raise ConfigError(f"{label} is not valid YAML: {problem}") from None
    except ValueError as error:
        raise ConfigError(f"{label}, {error}") from None
    except (LookupError, AssertionError, OverflowError) as error:  # ruamel lets these out of odd tags and escapes
        raise ConfigError(f"{label} is not valid YAML: {error}") from None


def _with_value(node: Any, keys: list[str], value: Any, whole: str) -> Any:
    """A copy of `node` with `value` at `keys`. Copying keeps YAML aliases of the old node as they were."""
    if not keys:
        return value
    if isinstance(node, list):
        if not keys[0].isdecimal() or int(keys[0]) >= len(node):
            raise ConfigError(f"{whole}: {keys[0]!r} must be a position in a list of {len(node)}, counted from 0")
        position = int(keys[0])
        return [*node[:position], _with_value(node[position], keys[1:], value, whole), *node[position + 1 :]]
    parent = whole.removesuffix(".".join(keys)).rstrip(".").rpartition(".")[2]
    if not isinstance(node, dict):
        node = {"path": node} if parent == "sites" and isinstance(node, str) else {}
    # The names of unknowns contain dots themselves.
    existing = [n for n in range(len(keys), 0, -1) if ".".join(keys[:n]) in node]
    taken = existing[0] if existing else len(keys) if parent in _KEYS_OF_PATHS else 1
    key = ".".join(keys[:taken])
    return {**node, key: _with_value(node.get(key), keys[taken:], value, whole)}
