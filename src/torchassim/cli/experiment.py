"""From a config to the data, the filter and the settings of a run."""

import copy
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Callback

from torchassim._runtime.checks import abridge, require_count, suggest
from torchassim._runtime.files import atomic
from torchassim._runtime.random import Random, Stream
from torchassim.cli.builder import Builder, require_mapping
from torchassim.cli.document import ConfigError, dump_document, load_document
from torchassim.data.observations import Observations
from torchassim.data.reading import read_observations
from torchassim.data.twin import simulate
from torchassim.filters.base import SequentialFilter
from torchassim.model.dynamics.base import Dynamics
from torchassim.model.geometry.field import Field
from torchassim.model.observation.interpolation import Interpolation
from torchassim.model.state_space import StateSpaceModel
from torchassim.results.result import Result, library_versions
from torchassim.runs.assimilate import assimilate
from torchassim.runs.checkpoints.weights import load_weights
from torchassim.runs.processes.launch import is_first, runs_alone
from torchassim.runs.training.train import TrainingResult, train
from torchassim.smoothers.iterative import IterativeMethod

_SECTIONS = ("seed", "data", "model", "filter", "run", "train", "weights", "versions")
_SHARED_WITH_TRAINING = ("device", "devices", "num_nodes", "progress", "logger")
_NOT_FOR_THE_READER = ("holdout", "simulate")


class Experiment(NamedTuple):
    """A config made ready to run. `resolved` is the config with its defaults and absolute paths."""

    filter: SequentialFilter[Any] | IterativeMethod
    data: Observations
    options: dict[str, Any]
    resolved: dict[str, Any]

    def run(self, out: Path) -> Result:
        """Run, or resume, in the folder `out`."""
        result: Result = self._call(assimilate, out)
        return result

    def train(self, out: Path) -> TrainingResult:
        """Train, or resume training, and leave a config that runs the trained filter."""
        result: TrainingResult = self._call(train, out)
        _WriteConfig({**self.resolved, "weights": "weights.pt"}, out / "trained.yaml", self._writes).write()
        return result

    @property
    def _writes(self) -> bool:
        """Whether this process is the first of its job, as each is that has a job of its own."""
        return is_first() or runs_alone(self.options.get("devices"), self.options.get("num_nodes"))

    def _call(self, job: Callable[..., Any], out: Path) -> Any:
        writer = _WriteConfig(self.resolved, out / "config.yaml", self._writes)
        result = job(
            self.filter, self.data, out, **{**self.options, "callbacks": [*self.options.get("callbacks", ()), writer]}
        )
        writer.write()  # a finished run does not start, but its scoring may have changed
        return result


def load_experiment(path: Path, overrides: Sequence[str] = (), training: bool = False) -> Experiment:
    """Build everything that the config file at `path` describes, with the options for a run or for `training`."""
    config, builder = copy.deepcopy(load_document(path, overrides)), Builder(path.resolve().parent)
    _refuse_other_keys(config, _SECTIONS, "the config")
    for name in ("data", "model", "filter", "run"):
        config[name] = require_mapping(config.get(name), name)
    seed, fixed = require_count("seed", config.setdefault("seed", 0), minimum=0), ("filter", "data", "out", "seed")
    options = builder.arguments(assimilate, config["run"], "run", ("threads",), fixed)
    if config["run"].get("threads") is not None:
        torch.set_num_threads(require_count("run.threads", config["run"]["threads"]))

    # A user's network takes its first weights from the global generator.
    with Random(seed, stream=Stream.SETUP, like=torch.empty(0)).as_global():
        model, data = _model_and_data(config, builder, options.get("replicates"))
        kind = builder.find(config["filter"].setdefault("type", "Filter"), "filter.type")
        filter = builder.call(kind, config["filter"], "filter", ("type",), model=model)
    if config.get("weights") is not None:
        config["weights"] = builder.locate(config["weights"], "weights")
        load_weights(filter, config["weights"])
    if training:
        filter.to(getattr(torch, options.get("dtype") or "float64"))
        node = config["train"] = require_mapping(config.get("train"), "train")
        later = {name: builder.deferred(node.get(name), f"train.{name}") for name in ("optimizer", "scheduler")}
        shared = {name: options[name] for name in _SHARED_WITH_TRAINING if name in options}
        options = (
            shared | builder.arguments(train, node, "train", tuple(later), (*fixed, *_SHARED_WITH_TRAINING)) | later
        )
    return Experiment(filter, data, {**options, "seed": seed}, {**config, "versions": library_versions()})


def _model_and_data(
    config: dict[str, Any], builder: Builder, replicates: int | None
) -> tuple[StateSpaceModel, Observations]:
    source, seed = config["data"], config["seed"]
    _refuse_other_keys(source, (*inspect.signature(read_observations).parameters, *_NOT_FOR_THE_READER), "data")
    if (source.get("observations") is None) == (source.get("simulate") is None):
        raise ConfigError("data needs exactly one of `observations` and `simulate`")
    data = None if source.get("observations") is None else builder.observations(source, _NOT_FOR_THE_READER)
    model = _build_model(config["model"], builder, data)
    if data is None:
        for key, value in source.items():
            if value is not None and key not in _NOT_FOR_THE_READER:
                raise ConfigError(f"data.{key} describes a file of observations, but this is a twin. Leave it out.")
        twin = require_mapping(source["simulate"], "data.simulate")
        data = builder.call(
            simulate, twin, "data.simulate", model=model, seed=seed, replicates=None if replicates == 1 else replicates
        )
    if source.get("holdout") is not None:
        data = builder.call(data.hold_out, {}, "data.holdout", sites=source["holdout"], seed=seed)
    return model, data


def _build_model(node: dict[str, Any], builder: Builder, data: Observations | None) -> StateSpaceModel:
    builder.declare(node.get("unknowns"))
    builder.lend_sites(node)
    if data is not None and isinstance(regression := node.get("regression"), dict) and "covariates" in regression:
        regression["covariates"] = _with_levels(regression["covariates"], list(data.covariates))
    arguments = builder.arguments(StateSpaceModel, node, "model", ignore=("unknowns",))
    if unused := builder.unused_unknowns():
        raise ConfigError(
            f"model.unknowns declares {abridge(unused)}, which nothing uses. Write {{unknown: {unused[0]}}}."
        )
    # The state lies where the data were observed, unless the model says otherwise.
    if (
        data is not None
        and data.sites is not None
        and arguments.get("sites") is None
        and arguments.get("operator") is None
    ):
        dynamics = arguments["dynamics"]
        own = dynamics.default_sites() if isinstance(dynamics, Dynamics) else None
        # No file says which axes of a field wrap, nor in which order its dynamics take them.
        if own is None or (data.sites.has_geometry and not isinstance(own, Field)):
            arguments["sites"] = data.sites
    if data is not None and data.places is not None and arguments.get("operator") is None:
        arguments["operator"] = Interpolation()
    try:
        return StateSpaceModel(**arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"model: {error}") from error


def _with_levels(names: Any, known: Sequence[str]) -> Any:
    """A column of text stands for its levels."""
    if not isinstance(names, str | list):
        return names
    listed = [names] if isinstance(names, str) else names
    return [level for name in listed for level in [each for each in known if each.startswith(f"{name}=")] or [name]]


def _refuse_other_keys(node: dict[str, Any], known: Sequence[str], where: str) -> None:
    for key in node:
        if key not in known:
            raise ConfigError(f"{where}: there is no key {key!r}. {suggest(key, known)}")


class _WriteConfig(Callback):
    """Writes once the run has started, so that a refused run leaves the folder as it was."""

    def __init__(self, resolved: dict[str, Any], path: Path, writes: bool) -> None:
        self.resolved = resolved
        self.path = path
        self.writes = writes

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.write()

    def write(self) -> None:
        text = dump_document(self.resolved).encode()
        if self.writes and not (self.path.exists() and self.path.read_bytes() == text):
            with atomic(self.path) as draft:
                draft.write_bytes(text)
