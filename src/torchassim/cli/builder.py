"""Building objects from config values. Constructor signatures are the only schema."""

import importlib
import inspect
import os
import re
import sys
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from operator import add, mul
from pathlib import Path
from typing import Any

import pydantic

import torchassim
from torchassim._runtime.checks import suggest
from torchassim.cli.document import ConfigError, parse_value
from torchassim.data.bundled import BUNDLED
from torchassim.data.observations import Observations
from torchassim.data.reading import read_observations, read_sites
from torchassim.model.geometry.sites import Sites
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.parameters.priors import Prior
from torchassim.model.parameters.trained import Trained
from torchassim.model.parameters.unknowns import Unknown

_ARITHMETIC = ("unknown", "product", "sum", "reciprocal")
_DECIMAL_POINT = "Numbers in a config take a decimal point, not a comma."
_FLAGS = {"yes": True, "on": True, "no": False, "off": False}  # text in YAML 1.2, though people write them


class Builder:
    """Turns `{type: ...}`, `{prior: ...}` and arithmetic on declared `unknowns` into objects.

    `folder` holds the config file; users' modules are looked for there too.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._observed: Sites | None = None
        self.state_sites: Callable[[], Sites | None] = lambda: None
        """Those of the model, which serve where the data have none."""
        self._declared: Mapping[str, Any] = {}
        self._unknowns: dict[str, Unknown | None] = {}

    def locate(self, name: Any, where: str) -> str:
        """The absolute path of a file that the config names. A bundled config also looks in the working folder."""
        if not isinstance(name, str) or "\0" in name:
            raise ConfigError(f"{where} must be the path of a file, not {name!r}")
        spellings = [Path(os.path.expanduser(text)) for text in (name, name.replace("\\", "/"))]  # noqa: PTH111
        folders = [self.folder, Path.cwd()] if self.folder == BUNDLED else [self.folder]
        paths = [folder / spelling for folder in folders for spelling in spellings]
        return str(next(filter(os.path.exists, paths), folders[-1] / spellings[0]))

    def locate_all(self, names: Any, where: str) -> str | list[str]:
        """Likewise for a file or a pattern, or a list of them."""
        if isinstance(names, list) and names:
            return [self.locate(name, f"{where}.{position}") for position, name in enumerate(names)]
        return self.locate(names, where)

    def observations(self, node: dict[str, Any], ignore: tuple[str, ...] = ()) -> Observations:
        """The observations that the section `data` describes. Their sites serve any class that needs some."""
        node["observations"] = self.locate_all(node["observations"], "data.observations")
        data: Observations = self._read(read_observations, node, "data", ignore)
        self._observed = data.sites
        return data

    def lend_sites(self, model: dict[str, Any]) -> None:
        """Let the `sites` in the section `model` serve a class that needs some, if the data have none."""

        def build() -> Sites | None:
            self.state_sites = lambda: None  # they cannot serve themselves
            sites = None if model.get("sites") is None else self._sites(model, "model.sites")
            self.state_sites = lambda: sites if isinstance(sites, Sites) else None
            return self.state_sites()

        self.state_sites = build

    def _sites(self, node: dict[str, Any], where: str) -> Any:
        """The value of `sites` in `node`, where a path, or a mapping with one, is a file."""
        sites = node["sites"]
        if isinstance(sites, str):
            sites = {"path": self.locate(sites, where)}
            node["sites"] = sites["path"]
        elif isinstance(sites, dict) and "path" in sites and "type" not in sites:
            sites["path"] = self.locate_all(sites["path"], f"{where}.path")
        else:
            return self.build(sites, where)
        return self._read(read_sites, sites, where)

    def _read(self, reader: Callable[..., Any], node: dict[str, Any], where: str, ignore: tuple[str, ...] = ()) -> Any:
        """A reader's messages name its options, which in a config are keys under `where`."""
        try:
            return self.call(reader, node, where, ignore)
        except ConfigError as error:
            options = "|".join(inspect.signature(reader).parameters)
            raise ConfigError(re.sub(f"`({options})`", lambda name: f"`{where}.{name[1]}`", str(error))) from error

    def declare(self, unknowns: Any) -> None:
        """Note the priors under `model.unknowns`."""
        self._declared = require_mapping(unknowns, "model.unknowns")

    def unused_unknowns(self) -> list[str]:
        """The declared names that nothing has referred to."""
        return [name for name in self._declared if name not in self._unknowns]

    def build(self, node: Any, where: str) -> Any:
        """The object that `node`, found at key path `where`, stands for."""
        if isinstance(node, list):
            return [self.build(item, f"{where}.{position}") for position, item in enumerate(node)]
        if not isinstance(node, dict):
            return node
        for marker in ("type", "prior"):
            if marker in node:
                factory = self.find(node[marker], f"{where}.{marker}", priors_only=marker == "prior")
                return self.call(factory, node, where, ignore=(marker,))
        if list(node) == ["trained"]:
            return self.call(Trained, {"value": node["trained"]}, where)
        if "function" in node and len(node) == 1:
            return self.find(node["function"], f"{where}.function")
        if len(node) == 1 and next(iter(node)) in _ARITHMETIC:
            return self._arithmetic(*next(iter(node.items())), where)
        return {key: self.build(value, f"{where}.{key}") for key, value in node.items()}

    def call(
        self,
        factory: Callable[..., Any],
        node: dict[str, Any],
        where: str,
        ignore: tuple[str, ...] = (),
        **given: Any,
    ) -> Any:
        """`factory` called with the keys of `node`, and with the `given` arguments that a config cannot set."""
        listed: list[Any] = []
        if (key := _listed_parameter(factory, where)) is not None:
            if not isinstance(node.get(key, []), list):
                raise ConfigError(f"{where}.{key} must be a list, not {node[key]!r}")
            listed, ignore = self.build(node.get(key, []), f"{where}.{key}"), (*ignore, key)
        arguments = self.arguments(factory, node, where, ignore, tuple(given))
        try:
            return factory(*listed, **arguments, **given)
        except Exception as error:  # a constructor may be anyone's, and fail in any way
            kind = "" if isinstance(error, TypeError | ValueError | OSError) else f"{type(error).__name__}: "
            raise ConfigError(f"{where}: {kind}{error}") from error

    def arguments(
        self,
        factory: Callable[..., Any],
        node: dict[str, Any],
        where: str,
        ignore: tuple[str, ...] = (),
        reserved: tuple[str, ...] = (),
        check: bool = True,
    ) -> dict[str, Any]:
        """The built and checked arguments in `node`. Plain defaults are written into it, for the record."""
        everything = _parameters(factory, where)
        named = {
            p.name: p
            for p in everything
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in reserved
        }
        open_ended = any(p.kind is p.VAR_KEYWORD for p in everything)
        for key in node:
            if key not in named and key not in ignore and not open_ended:
                advice = _DECIMAL_POINT if key.isdecimal() else suggest(key, [*named, *ignore])
                raise ConfigError(f"{where}: there is no key {key!r}. {advice}")
        hints, arguments = _type_hints(factory) if check else {}, {}
        takes_sites = Sites in (hints.get("sites"), *typing.get_args(hints.get("sites")))
        for key in [key for key in node if key not in ignore]:
            place = f"{where}.{key}"
            value = self._sites(node, place) if key == "sites" and takes_sites else self.build(node[key], place)
            arguments[key] = _checked(value, hints.get(key), place)
        for name, parameter in named.items():
            # An Interpolation without sites is for readings whose places change, and those data have none.
            is_placed = factory is Interpolation and name == "sites" and self._observed is not None
            if name not in node and (parameter.default is parameter.empty or is_placed):
                sites = self.state_sites() if self._observed is None and name == "sites" else self._observed
                if not (name == "sites" and takes_sites and sites is not None):
                    raise ConfigError(f"{where}: the key {name!r} is missing")
                arguments[name] = sites
            if isinstance(parameter.default, bool | int | float | str):
                node.setdefault(name, parameter.default)
        return arguments

    def deferred(self, node: Any, where: str) -> Callable[..., Any] | None:
        """For `{type: ...}` whose first argument comes later, as an optimizer's does: a function of that argument."""
        if node is None:
            return None
        factory = self.find(require_mapping(node, where).get("type"), f"{where}.type")
        first = tuple(parameter.name for parameter in _parameters(factory, where)[:1])
        arguments = self.arguments(factory, dict(node), where, ("type",), first, check=False)
        return lambda argument: factory(argument, **arguments)

    def find(self, name: Any, where: str, priors_only: bool = False) -> Callable[..., Any]:
        """One of our classes by name, or anything by its import path."""
        if isinstance(name, str) and "." in name:
            imported: Callable[..., Any] = self._import(name, where)
            return imported
        ours = {key: item for key in dir(torchassim) if isinstance(item := getattr(torchassim, key), type)}
        ours = {key: item for key, item in ours.items() if issubclass(item, Prior) or not priors_only}
        if not isinstance(name, str) or name not in ours:
            raise ConfigError(f"{where}: there is no {name!r}. {suggest(name, ours)}")
        found: Callable[..., Any] = ours[name]
        return found

    def _import(self, path: str, where: str) -> Any:
        module, _, attribute = path.rpartition(".")
        sys.path.insert(0, str(self.folder))
        try:
            return getattr(importlib.import_module(module), attribute)
        except Exception as error:  # importing runs the user's code
            raise ConfigError(f"{where}: cannot import {path}: {error}") from error
        finally:
            sys.path.remove(str(self.folder))

    def _arithmetic(self, operation: str, operands: Any, where: str) -> Any:
        def operand(item: Any) -> Any:
            return self._unknown(item, where) if isinstance(item, str) else self.build(item, where)

        if operation in ("product", "sum") and not (isinstance(operands, list) and operands):
            raise ConfigError(f"{where}: {operation} takes a list, as in [scale, 2.0]")
        try:
            if operation == "unknown":
                return self._unknown(operands, where)
            if operation == "reciprocal":
                return 1 / operand(operands)
            return reduce(mul if operation == "product" else add, map(operand, operands))
        except (TypeError, ArithmeticError) as error:
            raise ConfigError(f"{where}: {operation} takes numbers and names from model.unknowns ({error})") from error

    def _unknown(self, name: Any, where: str) -> Unknown:
        if not isinstance(name, str) or name not in self._declared:
            raise ConfigError(
                f"{where}: {name!r} is not declared under model.unknowns. {suggest(name, self._declared)}"
            )
        if name not in self._unknowns:
            self._unknowns[name] = None
            self._unknowns[name] = Unknown(name, self.build(self._declared[name], f"model.unknowns.{name}"))
        unknown = self._unknowns[name]
        if unknown is None:
            raise ConfigError(f"model.unknowns.{name}: its prior depends on itself")
        return unknown


def require_mapping(node: Any, where: str) -> dict[str, Any]:
    """`node`, if it is a mapping; an absent section is an empty one."""
    if node is not None and not isinstance(node, dict):
        raise ConfigError(f"{where} must be a mapping of keys to values, not {node!r}")
    return {} if node is None else node


def _parameters(factory: Callable[..., Any], where: str) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(factory).parameters.values())
    except (TypeError, ValueError):
        raise ConfigError(f"{where}: {factory!r} is not a class or a function with named arguments") from None


def _listed_parameter(factory: Callable[..., Any], where: str) -> str | None:
    """The name of its only parameter, if that takes any number of arguments, which a config gives as a list."""
    parameters = _parameters(factory, where)
    return parameters[0].name if [p.kind for p in parameters] == [inspect.Parameter.VAR_POSITIONAL] else None


def _type_hints(factory: Callable[..., Any]) -> dict[str, Any]:
    try:
        return typing.get_type_hints(factory.__init__ if isinstance(factory, type) else factory)  # type: ignore[misc]
    except (NameError, TypeError):
        return {}


def _checked(value: Any, hint: Any, where: str) -> Any:
    """`value`, if it fits the annotation `hint`."""
    if hint is None:
        return value
    try:
        adapter: Any = pydantic.TypeAdapter(hint, config=pydantic.ConfigDict(arbitrary_types_allowed=True))
        adapter.validate_python(value, strict=True)
    except pydantic.ValidationError as error:
        if isinstance(value, str):
            with suppress(ConfigError):  # it may be a quoted number, or a word for true or false
                meant = _FLAGS[value.lower()] if value.lower() in _FLAGS else parse_value(value, where)
                if isinstance(meant, int | float):
                    return _checked(meant, hint, where)
        advice = " A mapping needs a `type` or a `prior`." if isinstance(value, dict) else ""
        if isinstance(value, str) and re.fullmatch(r"[+-]?\d+,\d+(e.*)?", value):
            advice = f" {_DECIMAL_POINT}"
        shown = type(value).__name__ if hasattr(value, "forward") else repr(value)
        raise ConfigError(f"{where}: {shown} does not fit. {error.errors()[0]['msg']}.{advice}") from None
    except pydantic.PydanticUserError:
        pass  # an annotation that pydantic cannot read leaves the check to the constructor
    return value
