"""The optimizer's side of training: its steps and schedule, and its gradients across processes."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchassim._runtime.checks import abridge
from torchassim._runtime.sharding import Processes
from torchassim.filters.faults import FilterError
from torchassim.model.parameters.component import TRAINED, Component
from torchassim.runs.checkpoints.job import Job
from torchassim.runs.checkpoints.weights import carried_tensors, restore_tensors

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
MakeScheduler = Callable[[torch.optim.Optimizer], Any]


class Optimization(Job):
    """A job whose `training_step` moves a filter's state on, and returns a loss for its parameters."""

    unit, trains = "window", True
    cycle: int
    _moved_by_a_step: tuple[str, ...]
    """The attributes that `training_step` changes."""
    _warned_of_clipping = False

    def __init__(
        self,
        filter: nn.Module,
        settings: Mapping[str, str],
        optimizer: MakeOptimizer | None,
        scheduler: MakeScheduler | None,
    ) -> None:
        super().__init__(filter, settings)
        if not any(parameter.requires_grad for parameter in filter.parameters()):
            raise ValueError(
                "There is nothing to train. Put a network, a Trained number or an nn.Parameter in the filter."
            )
        self._make_optimizer, self._make_scheduler = optimizer or partial(torch.optim.Adam, lr=0.01), scheduler
        self._unreached: set[str] | None = None
        self._note_optimizer()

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

    def step_on_plateau(self, loss: float) -> None:
        """Lightning would step such a scheduler after the epoch's checkpoint, so a resumed run would lose the step."""
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, ReduceLROnPlateau):
                config.scheduler.step(loss)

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

    def on_train_end(self) -> None:
        if self._unreached and self.processes.is_first:
            warnings.warn(
                f"No gradient reached {abridge(sorted(self._unreached), 4)}. None passes through the initial state, "
                "a regression's prior, a learner's estimates or NumPy code. Give such a number a prior and a learner, "
                "or freeze it with requires_grad_(False).",
                stacklevel=1,
            )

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
        idle = {name for name, each in self.filter.named_parameters() if each.requires_grad and each.grad is None}
        idle = {name.replace(f".{TRAINED}", ".").removesuffix(".raw") for name in idle}  # as the user wrote them
        self._unreached = idle if self._unreached is None else idle & self._unreached

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        start = {name: getattr(self, name) for name in self._moved_by_a_step}
        ends: list[Any] = []

        def same_window() -> Any:
            """An optimizer such as LBFGS calls this several times. The ensemble goes on from the first call."""
            if ends:
                self._allow_repeats(type(optimizer).__name__)
                self._clamp()
            vars(self).update(start)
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
