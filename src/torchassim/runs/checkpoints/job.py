"""The one way in which a job saves itself and resumes."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pytorch_lightning import LightningModule

import torchassim
from torchassim._runtime.sharding import Processes
from torchassim.model.description import INTERNAL, describe
from torchassim.runs.checkpoints.fingerprint import CodeRecord, require_same_settings
from torchassim.runs.checkpoints.weights import carried_tensors, restore_tensors
from torchassim.runs.placement import Placement

FORMAT_VERSION = 2
KEY = "torchassim"


class Job(LightningModule):
    """A `filter` and its `state`, which continue from a checkpoint as if they had never stopped.

    A checkpoint has the settings, the user's code, the state and the filter's learnt tensors, and the job's `progress`.
    """

    filter: Any
    trains: ClassVar[bool]
    unit: ClassVar[str]
    checkpoint_every: int | None = None

    def __init__(self, filter: Any, settings: Mapping[str, str]) -> None:
        super().__init__()
        self.filter, self.processes, self.seconds = filter, Processes(), 0.0
        self.state: Any = None
        self.code: CodeRecord | None = None
        self.placements: list[Placement] = []
        self._description = {**settings, **describe(filter, trained=not self.trains, rounded=True)}

    def described(self) -> Mapping[str, str]:
        """The settings of the job and of its filter, by path."""
        return self._description

    def progress(self) -> dict[str, Any]:
        """What else a checkpoint needs, the digests of the `data` among it."""
        raise NotImplementedError

    def resume_from(self, saved: Mapping[str, Any]) -> None:
        """Take back that `progress`, or refuse it if the data have changed."""
        raise NotImplementedError

    def identity(self) -> dict[str, str]:
        """What all processes must agree on."""
        raise NotImplementedError

    def has_its_history(self, saved: Mapping[str, Any]) -> bool:
        """Whether any other file that a checkpoint relies on is as it was written."""
        return True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {
            **self.progress(),
            "format_version": FORMAT_VERSION,
            "version": torchassim.__version__,
            "description": dict(self._description),
            "state": None if self.state is None else self.state._asdict(),
            "tensors": carried_tensors(self.filter, parameters=self.trains),
            "seconds": self.seconds,
            "placements": [each._asdict() for each in self.placements],
            **(self.code.saved() if self.code else {}),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Continue from our part of a checkpoint, or refuse if it belongs to another job."""
        saved = _from_format_1(saved) if saved["format_version"] == 1 else saved
        require_same_settings(saved, self._description)
        # The record is the first process's. Another's functions may hold its rank or its device.
        if self.code and self.processes.is_first and self.global_rank == 0:
            self.code.require_same(saved)
        self.resume_from(saved)
        restore_tensors(self.filter, saved["tensors"], parameters=self.trains)
        self.state, self.seconds = saved["state"] and self.filter.restored(saved["state"]), saved["seconds"]
        self.placements = [Placement(**each) for each in saved.get("placements", ())]  # older ones do not say


def _from_format_1(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """There a smoother's past members were a learner's state, and a window's time steps were its `moments`."""
    state, description = dict(saved["state"] or {}), saved["description"]
    if "learners" not in state:
        return saved
    learners = [dict(each) for each in state["learners"]]
    for each in learners:
        if {"anchor_root", "moments"} <= each.keys():
            each["time_steps"] = each.pop("moments")
    if description.get("lag", "None") != "None":
        place = next(place for place, each in enumerate(learners) if each.keys() == {"past"})
        state["past"] = learners.pop(place)["past"]
        # Any later learner is one that the filter added itself, and follows from the other settings.
        moved = tuple(f"{mark}learners.{later}" for later in range(place, len(learners) + 1) for mark in ("", INTERNAL))
        description = {key: text for key, text in description.items() if not key.startswith(moved)}
        description["learners"] = f"a list of {len(learners)}"
    return {**saved, "state": state | {"learners": tuple(learners)}, "description": description}
