"""Reading a config file and its command-line overrides into plain Python values."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError


class ConfigError(ValueError):
    """A config that cannot be used. The message names the key."""


def load_document(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The YAML 1.2 mapping in `path`, with each `key.path=value` applied."""
    document = _parse(path.read_bytes(), str(path))
    if not isinstance(document, dict):
        raise ConfigError(f"{path} must be a YAML mapping with the keys data, model and filter")
    for override in overrides:
        key, separator, text = override.partition("=")
        if not separator or not key:
            raise ConfigError(f"{override!r} is not an override. Write key.path=value, as in filter.members=50.")
        document = _with_value(document, key.split("."), _parse(text, override), key)
    return dict(document)


def dump_document(document: dict[str, Any]) -> str:
    """YAML text for `document`, with its keys in their order."""
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 110
    yaml.dump(document, text)
    return text.getvalue()


def _parse(source: str | bytes, label: str) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(source)
    except (YAMLError, RecursionError) as error:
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
    node = node if isinstance(node, dict) else {}
    # The names of unknowns contain dots themselves.
    existing = [n for n in range(len(keys), 0, -1) if ".".join(keys[:n]) in node]
    parent = whole.removesuffix(".".join(keys)).rstrip(".").rpartition(".")[2]
    taken = existing[0] if existing else len(keys) if parent in ("truth", "values", "ranges", "points") else 1
    key = ".".join(keys[:taken])
    return {**node, key: _with_value(node.get(key), keys[taken:], value, whole)}
