"""Training a filter's parameters by truncated backpropagation, as a LightningModule."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchassim._runtime.checks import require_choice, require_count
from torchassim._runtime.random import Random, Stream
from torchassim._runtime.sharding import Processes, own_share
from torchassim._runtime.trees import map_tensors
from torchassim.data.observations import Observations
from torchassim.data.sequences import as_record, runs_of, side_by_side, start_of
from torchassim.filters.base import SequentialFilter, Step
from torchassim.filters.faults import FilterError
from torchassim.model.parameters.component import Component
from torchassim.numerics.marginals import NormalMarginals
from torchassim.runs.checkpoints.fingerprint import CodeRecord, DataDigest, require_same_data
from torchassim.runs.checkpoints.job import KEY, Job
from torchassim.runs.checkpoints.weights import carried_tensors, learnt_tensors, restore_tensors, snapshot

Loss = Literal["likelihood", "crps", "forecast"]
_PROGRESS = ("cycle", "losses", "stopped")


class FilterTraining(Job):
    """Minimises a one-step predictive loss, per observation, through `window` cycles of the filter at a time.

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
            `"forecast"`, which cannot train variances.
        optimizer: Makes the optimizer from the parameters; by default Adam with a learning rate of 0.01.
        scheduler: Makes a learning rate scheduler from the optimizer. It steps once per epoch.
        recompute: Run the dynamics again in the backward pass, instead of storing their activations.
        seed: Fixes every random draw, dropout's included.
    """

    unit, trains = "window", True
    filter: SequentialFilter[Any]
    _logs_loss = True
    _warned_of_clipping = False

    def __init__(
        self,
        filter: SequentialFilter[Any],
        data: Observations,
        validation: Observations | None = None,
        window: int = 10,
        sequences: int = 1,
        burn_in: int = 10,
        loss: Loss = "likelihood",
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] | None = None,
        scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
        recompute: bool = False,
        seed: int = 0,
    ) -> None:
        settings = {"job": "training", "window": window, "sequences": sequences, "burn_in": burn_in, "loss": loss}
        settings |= {"seed": seed, "dtype": filter.model.like.dtype}
        super().__init__(filter, {name: str(value) for name, value in settings.items()})
        if not any(parameter.requires_grad for parameter in filter.parameters()):
            raise ValueError(
                "There is nothing to train. Put a network, a Trained number or an nn.Parameter in the filter."
            )
        if require_count("sequences", sequences) > 1 and filter.model.depends_on_time:
            raise ValueError("The model depends on the time, so its record cannot be cut up. Use sequences=1.")
        self.loss, self.recompute = require_choice("loss", loss, ("likelihood", "crps", "forecast")), recompute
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
        self._make_optimizer, self._make_scheduler = optimizer or partial(torch.optim.Adam, lr=0.01), scheduler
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
        self._note_optimizer()
        self.code = CodeRecord(filter, trains=True, optimizer=optimizer, scheduler=scheduler)

    @property
    def can_be_saved(self) -> bool:
        """Resumed after an epoch's last window, Lightning would skip its validation."""
        return 0 < self._next < self._length

    def note_setting(self, name: str, value: object) -> None:
        """Add to what a checkpoint must agree with."""
        self._description[name] = str(value)

    def _note_optimizer(self) -> None:
        optimizer = self._make_optimizer([nn.Parameter(torch.zeros(2, 2))])
        self.note_setting("optimizer", type(optimizer).__name__)
        settings = {f"optimizer.{name}": value for name, value in optimizer.defaults.items()}
        if self._make_scheduler is not None:
            scheduler = self._make_scheduler(optimizer)
            self.note_setting("scheduler", type(scheduler).__name__)
            settings |= {f"scheduler.{name}": value for name, value in vars(scheduler).items() if name[0] != "_"}
        for name, value in settings.items():
            if isinstance(value, int | float | str | tuple):
                self.note_setting(name, value)

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer([each for each in self.filter.parameters() if each.requires_grad])
        if self._make_scheduler is None:
            return optimizer
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": self._make_scheduler(optimizer), "monitor": "val_loss"},
        }

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_validation_end(self) -> None:
        # Lightning would step this one after the epoch's checkpoint is saved, so a resumed run would lose the step.
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and not self.can_be_saved:
            for config in self.trainer.lr_scheduler_configs:
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self.losses[-1])

    def train_dataloader(self) -> range:
        # Only its length matters: Lightning replays a loader from its start on resuming, so the place is kept here.
        return range(self.burn_in, len(self.data), self.window)

    def val_dataloader(self) -> range:
        return range(0 if self.validation is None else 1)

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        if precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={precision!r} leaves a filter two or three digits. Use '32-true' or '64-true'."
            )
        if precision.endswith("mixed"):
            warnings.warn(f"The filter keeps its own dtype, in spite of precision={precision!r}.", stacklevel=1)

    def on_fit_start(self) -> None:
        trainer = self.trainer
        if trainer.world_size > 1:  # a stock Trainer, whose DDP shares the weights and averages the gradients
            self.processes = Processes(trainer.global_rank, trainer.world_size, trainer.local_rank)
        self._copy_from_first(parameters=True)
        self._since = time.perf_counter()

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
                self.state = self._warmed_up(self.data, seed, random)
            state = map_tensors(lambda tensor: tensor.to(self.device), self.state)
            state, loss = self._mean_loss(state, self.data, range(first, first + self.window), random)
        self.state, self.cycle, self._epoch, self._next = state.detach(), self.cycle + 1, epoch, index + 1
        self.log("train_loss", loss.detach(), prog_bar=True, logger=None if self._logs_loss else False, batch_size=1)
        return loss

    def on_after_backward(self) -> None:
        if self.processes.size > self.trainer.world_size:
            parameters = list(self.filter.parameters())
            own = [None if each.grad is None else each.grad.cpu() for each in parameters]
            for parameter, *parts in zip(parameters, *self.processes.exchange("the gradients", own), strict=True):
                if found := [part for part in parts if part is not None]:
                    parameter.grad = (torch.stack(found).sum(0) / len(parts)).to(parameter)
            self._copy_from_first(parameters=False)

    def _copy_from_first(self, parameters: bool) -> None:
        """Keep the processes' networks the same: their buffers, and perhaps their `parameters`."""
        if self.processes.size > self.trainer.world_size and (own := carried_tensors(self.filter, parameters)):
            first = self.processes.exchange("the networks", [each.cpu() for each in own])[0]
            restore_tensors(self.filter, first, parameters)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for name, parameter in self.filter.named_parameters():
            if parameter.grad is not None and not parameter.grad.isfinite().all():
                raise FloatingPointError(
                    f"Window {self.cycle}: the gradient of {name} is not finite. Try a shorter window."
                )

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        start = self.state, self.cycle, self._epoch, self._next
        ends: list[Any] = []

        def same_window() -> Any:
            """An optimizer such as LBFGS calls this several times. The ensemble goes on from the first call."""
            if ends:
                self._allow_repeats(type(optimizer).__name__)
                self._clamp()
            self.state, self.cycle, self._epoch, self._next = start
            try:
                loss = optimizer_closure()
            except FilterError as error:
                if ends or self.trainer.global_step:
                    search = " or line_search_fn='strong_wolfe'" * ("line_search_fn" in optimizer.defaults)
                    error.add_note(f"The optimizer's steps may have caused this. Try a smaller lr{search}.")
                raise
            ends[:] = ends or [self.state]
            self.state = ends[0]
            return loss

        super().optimizer_step(epoch, batch_idx, optimizer, same_window)
        self._clamp()

    def _allow_repeats(self, optimizer: str) -> None:
        if self.trainer.accumulate_grad_batches > 1:
            raise ValueError(
                f"{optimizer} evaluates the loss again, but earlier batches cannot be repeated. Leave out "
                "accumulate_grad_batches, and use more sequences or a longer window."
            )
        if self.trainer.gradient_clip_val and not self._warned_of_clipping:
            self._warned_of_clipping = True
            warnings.warn(
                f"{optimizer} compares gradients between evaluations, which clipping distorts. Set clip=None, or leave "
                "out gradient_clip_val.",
                stacklevel=1,
            )

    def _clamp(self) -> None:
        for module in self.filter.modules():
            if isinstance(module, Component):
                module.clamp_parameters()

    def validation_step(self, batch: Any) -> None:
        assert self.validation is not None
        # Some learners differentiate, which Lightning's inference mode would forbid.
        with torch.inference_mode(False), torch.no_grad():
            state = self._warmed_up(self.validation, self.seed)
            _, loss = self._mean_loss(state, self.validation, range(self.burn_in, len(self.validation)))
            if not self.trainer.sanity_checking:
                earlier = self.losses[:-1] if self._validated == self._epoch else self.losses
                self.losses, self._validated = [*earlier, float(loss)], self._epoch
                if loss < self.best["loss"]:
                    self.best = {"loss": float(loss), "parameters": snapshot(self.filter)}
        self.log("val_loss", loss, prog_bar=True, batch_size=1)

    @torch.no_grad()
    def _warmed_up(self, data: Observations, seed: int, random: Random | None = None) -> Any:
        with torch.autocast(self.device.type, enabled=False):
            state = self.filter.initialize(seed, data.batch, start_of(data, self.filter.model))
        return self._mean_loss(state, data, range(self.burn_in), random)[0] if self.burn_in else state

    def _mean_loss(
        self, state: Any, data: Observations, cycles: range, random: Random | None = None
    ) -> tuple[Any, Tensor]:
        """The state after `cycles`, and their loss. Its mean gradient over the processes is the whole gradient."""
        count = (~data.values[cycles.start : cycles.stop].isnan()).sum().clamp_min(1).item()
        runs = data.batch[0] if data.batch and not getattr(self.filter, "batch", ()) else 1
        with self.processes.sharding(["replicates"]), own_share("replicates", runs) as share:
            own, state = (runs_of(data, share.take), share.take(state)) if share else (data, state)
            record = as_record(own, cycles, own.batch, self.filter.model.like)
            total = record.values.new_zeros(())
            with (
                random.as_global() if share and random else nullcontext(),  # no two shares drop out alike
                torch.autocast(self.device.type, enabled=False),
            ):
                for y, (state_after, step) in zip(record.values, self.filter.run(state, record), strict=True):
                    state, total = state_after, total + self._loss(step, y).sum()
        if share:
            state, totals = share.gather((state, total.reshape(1)), "the sequences")
            total = totals.sum() + self.processes.size * (total - total.detach())
        return state, total / count

    def _loss(self, step: Step, y: Tensor) -> Tensor:
        residual, variance, *_ = step.innovation
        if self.loss == "likelihood":
            return -step.log_likelihood
        if self.loss == "forecast":
            return residual.square().mean(-2)
        crps = NormalMarginals(torch.zeros_like(residual), variance.sqrt()).crps(residual).mean(-2)
        return torch.where(y.isnan(), 0, crps)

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
