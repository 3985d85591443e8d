"""The data for training or validation, as batches that are cut into windows."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, Dataset

from torchassim._runtime.memory import row_blocks
from torchassim.data.observations import Observations
from torchassim.data.sequences import separate, side_by_side
from torchassim.model.description import digest
from torchassim.model.state_space import StateSpaceModel
from torchassim.runs.assimilate import observations_for
from torchassim.runs.checkpoints.fingerprint import DataDigest
from torchassim.runs.training.batches import Batch
from torchassim.runs.training.loaders import RepeatableLoader
from torchassim.runs.training.records import is_list_of_records, read_record

Data = Observations | list[Any] | DataLoader[Any]


class Window(NamedTuple):
    """The `cycles` of `batch` that make step `place` of an epoch. Batches have a `number`, from 0 in each epoch."""

    batch: Batch
    cycles: range
    place: int
    number: int = 0
    is_last: bool = False
    read: str = ""
    """A digest of the epoch's batches so far, if they come from a loader."""


class Source:
    """Records in memory are one batch. A loader's batches are read anew in each epoch, and once to begin with."""

    def __init__(
        self,
        kind: str,
        data: Data,
        model: StateSpaceModel,
        *,
        window: int,
        pieces: int,
        burn_in: int,
        seed: int,
        needs_truth: bool,
    ) -> None:
        self.kind, self.model, self.window, self.pieces, self.burn_in = kind, model, window, pieces, burn_in
        self.loader = RepeatableLoader(data, seed) if isinstance(data, DataLoader) else None
        self._only = None if self.loader else self._batch_of(in_memory(data, model))
        self.windows = longest = short = 0
        """The number of steps in an epoch; for a loader, in the first."""
        is_scored, read = False, ""
        for batch in self._batches(0):
            if needs_truth and batch.data.truth is None:
                raise ValueError(
                    f"The loss takes `truth`, but the data have none for {kind}. Give each record its true states, "
                    "as `simulate` does."
                )
            self.windows, longest = self.windows + len(self._starts(batch)), max(longest, len(batch.data))
            short += sum(length <= burn_in for length in batch.lengths or [len(batch.data)])
            values = batch.data.values
            is_scored = is_scored or not all(values[rows].isnan().all() for rows in row_blocks(values.shape, burn_in))
            read = _extended(read, batch) if self.loader else ""
        if not is_scored:
            raise ValueError(f"The {longest} cycles for {kind} have no observation after a burn_in of {burn_in}.")
        if short:
            message = (
                f"Some records for {kind} end within the burn_in of {burn_in} cycles, so nothing of them is scored."
            )
            warnings.warn(f"{message} Lower it to use them.", stacklevel=3)
        digests = {"batches": read} if self._only is None else _digests(self._only)
        self.digests = {f"{kind} {name}": each for name, each in digests.items()}

    def batches(self, epoch: int) -> Iterator[Batch]:
        """Those that have a cycle to score."""
        is_empty = True
        for batch in filter(self._starts, self._batches(epoch)):
            is_empty = False
            yield batch
        if is_empty:
            raise ValueError(
                f"The loader for {self.kind} gave no record longer than the burn_in when it was read again. Its "
                "dataset must start afresh in each __iter__."
            )

    def window_at(self, place: int) -> Window:
        """One of records in memory."""
        assert self._only is not None
        first = self._starts(self._only)[place]
        return Window(self._only, range(first, first + self.window), place, is_last=place + 1 == self.windows)

    def windows_of(self, epoch: int) -> Iterator[Window]:
        """Those of a loader. It reads one batch ahead, to tell the last."""
        places, read = itertools.count(), ""
        for number, (batch, later) in enumerate(itertools.pairwise(itertools.chain(self.batches(epoch), [None]))):
            assert batch is not None
            starts, read = self._starts(batch), _extended(read, batch)
            for first in starts:
                is_last = later is None and first == starts[-1]
                yield Window(batch, range(first, first + self.window), next(places), number, is_last, read)

    def _starts(self, batch: Batch) -> range:
        return range(self.burn_in, len(batch.data), self.window)

    def _batches(self, epoch: int) -> Iterator[Batch]:
        if self._only is not None:
            yield self._only
        for items in self.loader.records(epoch) if self.loader else ():
            yield self._batch_of([read_record(item, self.model) for item in items])

    def _batch_of(self, records: Observations | list[Observations]) -> Batch:
        if isinstance(records, Observations):
            return Batch(side_by_side(records, self.pieces, self.model))
        return Batch.of([run for each in records for run in separate(side_by_side(each, self.pieces, self.model))])


def in_memory(data: Any, model: StateSpaceModel) -> Observations | list[Observations]:
    """One record, or a list of them, that fit `model`."""
    if isinstance(data, Dataset):
        raise TypeError("Training takes a DataLoader, not its dataset. Write DataLoader(dataset, batch_size=8).")
    return [read_record(each, model) for each in data] if is_list_of_records(data) else observations_for(model, data)


def _digests(batch: Batch) -> dict[str, str]:
    lengths = {"lengths": digest(repr(batch.lengths).encode())} if batch.lengths else {}
    return DataDigest(batch.data).up_to(len(batch.data)) | lengths


def _extended(read: str, batch: Batch) -> str:
    return digest(repr((read, tuple(batch.data.values.shape), _digests(batch))).encode())
