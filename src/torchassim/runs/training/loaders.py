"""Passes over a user's DataLoader that can be repeated, so that a resumed job finds the batches that it left."""

import copy
import itertools
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, default_collate

from torchassim._runtime.random import Random, Stream
from torchassim.runs.training.records import uncollated

_END = object()


class RepeatableLoader:
    """The order of an epoch, and any draws of the dataset's, follow from the `seed` and the epoch alone."""

    def __init__(self, loader: DataLoader[Any], seed: int) -> None:
        if isinstance(loader.dataset, IterableDataset) and not hasattr(loader.dataset, "__len__"):
            raise ValueError(
                "Training reads an iterable dataset to its end in each epoch, and this one may have none. If it has, "
                "give it a __len__."
            )
        samplers = loader.sampler, loader.batch_sampler, getattr(loader.batch_sampler, "sampler", None)
        if any(isinstance(each, DistributedSampler) and each.num_replicas > 1 for each in samplers):
            raise ValueError(
                "The processes split each batch between them, so all need the same batches. Leave out the "
                "DistributedSampler, and give the loader the whole batch_size."
            )
        self._seed, self._loader = seed, copy.copy(loader)
        # Workers that persist would carry their generators from epoch to epoch, which a new process cannot repeat.
        vars(self._loader).update(persistent_workers=False, in_order=True, _iterator=None)
        self._gives_records = loader.collate_fn is default_collate and loader.batch_sampler is not None
        if self._gives_records:  # torch can stack neither Observations nor unequal tensors
            self._loader.collate_fn = list
        self._holders = [each for each in (loader, loader.dataset, *samplers) if each is not None]

    def records(self, epoch: int) -> Iterator[list[Any]]:
        """Those of each batch."""
        seed = Random(self._seed, epoch, Stream.SETUP, like=torch.empty(0)).integer()
        for each in self._holders:
            if hasattr(each, "set_epoch"):
                each.set_epoch(epoch)
        with self._seeded(seed, 0):
            batches = iter(self._loader)
        for number in itertools.count(1):
            with self._seeded(seed, number):
                batch: Any = next(batches, _END)
            if batch is _END:
                return
            yield batch if self._gives_records else uncollated(batch, self._loader.batch_sampler is not None)

    @contextmanager
    def _seeded(self, seed: int, number: int) -> Iterator[None]:
        """Every generator that the loader may draw from. They are put back afterwards."""
        source = Random(seed, number, Stream.TRAINING, like=torch.empty(0))
        found = (getattr(each, "generator", None) for each in self._holders)
        own = [(each, each.get_state()) for each in found if isinstance(each, torch.Generator)]
        python, numpy = random.getstate(), np.random.get_state()
        try:
            for generator, _ in own:
                generator.manual_seed(source.integer())
            random.seed(source.integer())
            np.random.seed(source.integer())
            with source.as_global():
                yield
        finally:
            for generator, state in own:
                generator.set_state(state)
            random.setstate(python)
            np.random.set_state(numpy)
