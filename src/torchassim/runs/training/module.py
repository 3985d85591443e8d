"""Training a filter's parameters by truncated backpropagation, as a LightningModule."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchassim._runtime.checks import require_count
from torchassim._runtime.random import Random, Stream
from torchassim._runtime.trees import map_tensors
from torchassim.data.observations import Observations
from torchassim.data.sequences import side_by_side, start_of
from torchassim.filters.base import SequentialFilter
from torchassim.runs.checkpoints.fingerprint import CodeRecord, DataDigest, require_same_data
from torchassim.runs.checkpoints.job import KEY
from torchassim.runs.checkpoints.weights import learnt_tensors, snapshot
from torchassim.runs.training.batches import Batch
from torchassim.runs.training.losses import Loss, Objective, OwnLoss, as_objective
from torchassim.runs.training.optimization import MakeOptimizer, MakeScheduler, Optimization
from torchassim.runs.training.windows import run_window

_PROGRESS = ("cycle", "losses", "stopped")


class FilterTraining(Optimization):
    """Minimises a loss, by default that of the one-step forecast, through `window` cycles of the filter at a time.

    A batch is one window of all the sequences. The ensemble is carried from each window to the next, cut off from the
    graph, and starts afresh at each epoch. It logs `train_loss` and `val_loss`, and works with a stock `Trainer`:
    `Trainer(max_epochs=10).fit(FilterTraining(filter, data))`. A checkpoint resumes bit for bit, unless it was
    saved between an epoch's last batch and its validation, which Lightning then skips. Several processes split the
    sequences between them.

    Args:
        filter: Its `nn.Parameter`s and `Trained` numbers are what is trained.
        data: Observations. Records with a batch axis are separate sequences.
        validation: Later observations, for `val_loss`.
        window: The cycles that a gradient passes through. Memory is in proportion.
        sequences: Cut each record into this many, which run side by side.
        burn_in: Cycles at the start of each sequence that are filtered but not scored.
        loss: Minus the log-`"likelihood"`, the `"crps"` of the forecast of the observations, or its squared error,
            `"forecast"`, which cannot train variances; a `ForecastLoss` over several leads; or a function that returns
            a tensor, whose mean is the loss of one cycle. That gets the keywords that it declares: the `state` after
            the cycle, its `step`, the readings `y`, the `truth`, the filter's `estimate` of that, the `time_step` and
            the `filter`.
        optimizer: Makes the optimizer from the parameters; by default Adam with a learning rate of 0.01.
        scheduler: Makes a learning rate scheduler from the optimizer. It steps once per epoch.
        recompute: Run the dynamics again in the backward pass, instead of storing their activations.
        seed: Fixes every random draw, dropout's included.
    """

    filter: SequentialFilter[Any]
    _logs_loss = True
    _moved_by_a_step = "state", "cycle", "_epoch", "_next"

    def __init__(
        self,
        filter: SequentialFilter[Any],
        data: Observations,
        validation: Observations | None = None,
        window: int = 10,
        sequences: int = 1,
        burn_in: int = 10,
        loss: Loss = "likelihood",
        optimizer: MakeOptimizer | None = None,
        scheduler: MakeScheduler | None = None,
        recompute: bool = False,
        seed: int = 0,
    ) -> None:
        objective = as_objective(loss, filter)
        settings = {"job": "training", "window": window, "sequences": sequences, "burn_in": burn_in}
        settings |= {"loss": objective.setting, "seed": seed, "dtype": filter.model.like.dtype}
        super().__init__(filter, {name: str(value) for name, value in settings.items()}, optimizer, scheduler)
        if require_count("sequences", sequences) > 1 and filter.model.depends_on_time:
            raise ValueError("The model depends on the time, so its record cannot be cut up. Use sequences=1.")
        self.objective, self.recompute = objective, recompute
        self.window, self.burn_in = require_count("window", window), require_count("burn_in", burn_in, minimum=0)
        self.seed = require_count("seed", seed, minimum=0)
        sites = filter.model.operator.sites
        self.data = side_by_side(data.arranged_for(sites), sequences)
        self.validation = None if validation is None else validation.arranged_for(sites)
        for record in self.data, self.validation:
            if record is not None and record.values[burn_in:].isnan().all():
                kind = "training" if record is self.data else "validation"
                raise ValueError(
                    f"The {len(record)} cycles for {kind} have no observation after a burn_in of {burn_in}."
                )
            if record is not None and record.truth is None and objective.needs_truth:
                raise ValueError("The loss takes `truth`, but the data have none. Give them one, as `simulate` does.")
        self.windows = len(self.train_dataloader())
        """The number of batches in an epoch."""
        self.cycle = 0
        """The number of batches done, over all epochs."""
        self.best: dict[str, Any] = {"loss": float("inf"), "parameters": {}}
        """The lowest `val_loss` so far, and the parameters that gave it."""
        self.losses: list[float] = []
        """`val_loss` after each epoch."""
        self.stopped, self._since = False, 0.0
        """Whether a callback has ended the training."""
        # A Trainer may cut epochs short, so `cycle` does not tell the place in the record.
        self._epoch, self._next, self._validated, self._length = -1, 0, -1, self.windows
        self._digests = {
            f"{kind} {name}": digest
            for kind, record in (("training", self.data), ("validation", self.validation))
            if record is not None
            for name, digest in DataDigest(record).up_to(len(record)).items()
        }
        own = loss if isinstance(objective, OwnLoss) else None
        self.code = CodeRecord(filter, trains=True, optimizer=optimizer, scheduler=scheduler, loss=own)

    @property
    def can_be_saved(self) -> bool:
        """Resumed after an epoch's last window, Lightning would skip its validation."""
        return 0 < self._next < self._length

    def train_dataloader(self) -> range:
        # Only its length matters: Lightning replays a loader from its start on resuming, so the place is kept here.
        return range(self.burn_in, len(self.data), self.window)

    def val_dataloader(self) -> range:
        return range(0 if self.validation is None else 1)

    def on_fit_start(self) -> None:
        super().on_fit_start()
        self._since = time.perf_counter()

    def on_validation_end(self) -> None:
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and not self.can_be_saved:
            self.step_on_plateau(self.losses[-1])

    def on_train_epoch_end(self) -> None:
        self._count_time()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._length = int(min(self.trainer.num_training_batches, self.windows))
        if batch_idx == 0:
            self._next = 0

    def training_step(self, batch: Any) -> Tensor:
        index = self._next % self.windows
        epoch = self._epoch + (index == 0)
        first, like = self.burn_in + index * self.window, self.filter.model.like
        random = Random(self.seed, self.cycle, Stream.TRAINING, like=like)
        with random.as_global(), self.filter.recomputing(self.recompute):
            if index == 0:
                seed = Random(self.seed, epoch, Stream.SETUP, like=like).integer()
                self.state = self._warmed_up(Batch(self.data), seed, random)
            state = map_tensors(lambda tensor: tensor.to(self.device), self.state)
            state, *terms = self._run(
                state, Batch(self.data), range(first, first + self.window), self.objective, random
            )
        loss = self._mean(*terms)
        self.state, self.cycle, self._epoch, self._next = state.detach(), self.cycle + 1, epoch, index + 1
        self.log("train_loss", loss.detach(), prog_bar=True, logger=None if self._logs_loss else False, batch_size=1)
        return loss

    def validation_step(self, batch: Any) -> None:
        assert self.validation is not None
        # Some learners differentiate, which Lightning's inference mode would forbid.
        with torch.inference_mode(False), torch.no_grad():
            batch, cycles = Batch(self.validation), range(self.burn_in, len(self.validation))
            loss = self._mean(*self._run(self._warmed_up(batch, self.seed), batch, cycles, self.objective)[1:])
            if not self.trainer.sanity_checking:
                earlier = self.losses[:-1] if self._validated == self._epoch else self.losses
                self.losses, self._validated = [*earlier, float(loss)], self._epoch
                if loss < self.best["loss"]:
                    self.best = {"loss": float(loss), "parameters": snapshot(self.filter)}
        self.log("val_loss", loss, prog_bar=True, batch_size=1)

    @torch.no_grad()
    def _warmed_up(self, batch: Batch, seed: int, random: Random | None = None) -> Any:
        with torch.autocast(self.device.type, enabled=False):
            state = self.filter.initialize(seed, batch.data.batch, start_of(batch.data, self.filter.model))
        return self._run(state, batch, range(self.burn_in), None, random)[0] if self.burn_in else state

    def _run(
        self, state: Any, batch: Batch, cycles: range, objective: Objective | None, random: Random | None = None
    ) -> tuple[Any, Tensor, Tensor]:
        return run_window(self.filter, state, batch, cycles, objective, self.processes, random)

    def _mean(self, total: Tensor, count: Tensor) -> Tensor:
        if isinstance(self.objective, OwnLoss) and not total.isfinite():
            raise FloatingPointError(
                f"After {self.cycle} windows, the loss is not finite. A missing reading is NaN in `y`: leave it out "
                "before any arithmetic, as in (state.mean - y.nan_to_num())[~y.isnan()]."
            )
        if torch.is_grad_enabled() and not total.requires_grad:
            raise ValueError(
                "The loss depends on none of the filter's parameters. Compute it from `state`, `step` or `estimate` "
                "with torch's operations; and train a part of the filter that acts in every cycle."
            )
        return total / count.clamp_min(1)

    def identity(self) -> dict[str, str]:
        return self._description | self._digests

    def resume_from(self, saved: Mapping[str, Any]) -> None:
        require_same_data(saved["data"], self._digests, "this training")
        self.cycle, self.losses, self.stopped = (saved[name] for name in _PROGRESS)
        epoch, index = divmod(self.cycle - 1, self.windows)  # format 1 knows only whole epochs
        self._epoch, self._next, self._validated = saved.get("place", (epoch, index + 1, len(self.losses) - 1))
        best = dict(zip(learnt_tensors(self.filter), saved["best_tensors"], strict=False))
        self.best = {"loss": saved["best_loss"], "parameters": best}

    def progress(self) -> dict[str, Any]:
        if self.trainer.training and self.can_be_saved:
            self._count_time()
        self.stopped = bool(self.trainer.should_stop)
        return {
            "data": self._digests,
            "place": (self._epoch, self._next, self._validated),
            "best_loss": self.best["loss"],
            "best_tensors": list(self.best["parameters"].values()),
            **{name: getattr(self, name) for name in _PROGRESS},
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.restore(checkpoint[KEY])
        checkpoint["state_dict"] = self.state_dict()  # its names are internal, and may have changed

    def _count_time(self) -> None:
        now = time.perf_counter()
        self.seconds, self._since = self.seconds + now - self._since, now
