"""Dividing the data between training, validation and the test."""

from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import DataLoader

from torchassim._runtime.checks import require_between
from torchassim.data.observations import Observations
from torchassim.data.sequences import between, separate
from torchassim.model.state_space import StateSpaceModel
from torchassim.runs.training.batches import Batch
from torchassim.runs.training.loaders import RepeatableLoader
from torchassim.runs.training.records import read_record
from torchassim.runs.training.sources import Data, in_memory


class Split(NamedTuple):
    """The three parts. Unknowns and the baseline are estimated from `before`, which has none of the test."""

    training: Data
    validation: Data
    test: Observations
    before: Observations
    latest: Observations
    """The data for validation, as a run takes them."""
    cautions: list[str]


def split(
    model: StateSpaceModel, data: Any, validation: float | Data, test: float | Data, burn_in: int, seed: int
) -> Split:
    """`validation` and `test` are each data of their own, or the fraction of `data` to take from its end."""
    given = {"validation": validation, "test": test}
    shares = {name: require_between(name, each, 0.001, 0.9) for name, each in given.items() if _is_fraction(each)}
    parts: dict[str, Any] = {name: each for name, each in given.items() if name not in shares}
    before = None
    if isinstance(data, DataLoader):
        if shares:
            raise ValueError(
                f"A loader's records may overlap, so train cannot split them. Give {' and '.join(shares)} as data: "
                "Observations, a list of them, or a DataLoader."
            )
        parts["training"] = data
    elif isinstance(records := in_memory(data, model), Observations):
        lengths = _lengths(len(records), shares, burn_in)
        parts = _cut(records, lengths, model) | parts
        before = between(records, 0, len(records) - lengths.get("test", 0))
    else:
        runs = [run for each in records for run in separate(each)]
        lengths = _lengths(round(sum(map(len, runs)) / len(runs)), shares, burn_in)
        # A record that would have nothing left to train on is not cut.
        cut = [_cut(run, lengths if len(run) > sum(lengths.values()) + burn_in else {}, model) for run in runs]
        parts |= {name: [each[name] for each in cut if name in each] for name in ("training", *lengths)}
    tested, cautions = _as_block("the test", parts["test"], model, burn_in, seed)
    latest, _ = _as_block("validation", parts["validation"], model, burn_in, seed)
    return Split(parts["training"], parts["validation"], tested, before or latest, latest, cautions)


def _is_fraction(value: object) -> bool:
    return isinstance(value, str) or not (hasattr(value, "__len__") or isinstance(value, DataLoader))


def _lengths(cycles: int, shares: dict[str, float], burn_in: int) -> dict[str, int]:
    lengths = {name: round(cycles * share) for name, share in shares.items()}
    every = {"training": cycles - sum(lengths.values()), **lengths}
    if lengths and min(every.values()) <= burn_in:
        (*names, name), (*counts, count) = every, map(str, every.values())
        raise ValueError(
            f"{', '.join(names).capitalize()} and {name} get {', '.join(counts)} and {count} cycles. "
            f"Each needs more than burn_in ({burn_in})."
        )
    return lengths


def _cut(record: Observations, lengths: dict[str, int], model: StateSpaceModel) -> dict[str, Observations]:
    first = len(record) - sum(lengths.values())
    parts = {"training": between(record, 0, first)}
    for name, length in lengths.items():
        parts[name], first = between(record, first, first + length, model), first + length
    return parts


def _as_block(kind: str, data: Any, model: StateSpaceModel, burn_in: int, seed: int) -> tuple[Observations, list[str]]:
    """One batch of equal records, which is what a run takes: the one that keeps most of their scored cycles."""
    if isinstance(data, DataLoader):
        records: Any = [read_record(item, model) for items in RepeatableLoader(data, seed).records(0) for item in items]
    else:
        records = in_memory(data, model)
    runs = [records] if isinstance(records, Observations) else [run for each in records for run in separate(each)]
    longest = max(runs, key=len, default=None)
    if longest is None or len(longest) <= burn_in:
        raise ValueError(f"The data for {kind} need a record of more cycles than burn_in ({burn_in}).")
    if isinstance(records, Observations):
        return records, []
    alike = [run for run in runs if np.allclose(run.elapsed, longest.elapsed[: len(run)])]
    lengths = sorted(map(len, alike), reverse=True)
    _, length = max((count * (length - burn_in), length) for count, length in enumerate(lengths, 1))
    kept = [between(run, 0, length) for run in alike if len(run) >= length]
    caution = (
        f"The records for {kind} are unequal, so it has the first {length} cycles of {len(kept)} of the {len(runs)}. "
        "To score them whole, give each to `assimilate`."
    )
    return Batch.of(kept).data, [caution] * (len(kept) * length < sum(map(len, runs)))
