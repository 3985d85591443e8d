"""What the tests of training share."""

from functools import partial

import torch
from pytorch_lightning import Callback, Trainer

import torchassim as ta

QUICK = {"epochs": 2, "window": 5, "burn_in": 1, "checkpoint_every": 1, "progress": False}


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    return Trainer(accelerator="cpu", **{**quiet, "enable_checkpointing": False, **options})


def first_window(filter, data, **options):
    """The loss and gradients of training's first window, and the state after it. The filter stays as it was."""
    module, found = ta.FilterTraining(filter, data, optimizer=partial(torch.optim.SGD, lr=0), **options), []

    class Note(Callback):
        def on_before_optimizer_step(self, trainer, *args):
            found.append(tuple(each.grad.clone() for each in filter.parameters()))

        def on_train_batch_end(self, trainer, module, outputs, *args):
            found.insert(0, outputs["loss"])

    trainer(max_steps=1, callbacks=[Note()]).fit(module)
    return *found, module.state
