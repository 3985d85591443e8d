"""Stopping on a signal without losing work."""

import os
import signal
import subprocess
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from torchassim.runs.processes.launch import is_first

_REQUEUE = getattr(signal, "SIGUSR1", None)


class Stopped(BaseException):
    """Carries a signal past Lightning, which would turn a KeyboardInterrupt into an exit, and SIGTERM into success."""

    def __init__(self, number: int) -> None:
        self.number = number


class Signals:
    """Handles SIGTERM, Ctrl-C and, under SLURM, SIGUSR1. While it `waits`, it only notes what it has `received`."""

    def __init__(self) -> None:
        self.received, self.waits, self._requeued = 0, False, False
        wanted = [signal.SIGTERM, signal.SIGINT, *([_REQUEUE] if _REQUEUE and "SLURM_JOB_ID" in os.environ else [])]
        handlers = {number: signal.getsignal(number) for number in wanted}
        self.replaced = {
            number: handler
            for number, handler in handlers.items()
            if (handler in (signal.SIG_DFL, signal.default_int_handler) or isinstance(handler, Signals))
            and threading.current_thread() is threading.main_thread()
        }
        """The handlers that this takes the place of. A user's own stay."""

    def install(self) -> None:
        for number in self.replaced:
            signal.signal(number, self)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        insists = number == self.received == signal.SIGINT
        self.received = self.received or number
        if insists or not self.waits:
            self.answer(number)
            raise Stopped(number)

    def answer(self, number: int) -> None:
        """Put the job back in SLURM's queue, if that is what signal `number` asks."""
        if number != _REQUEUE or self._requeued or not is_first():
            return
        self._requeued, job = True, os.environ["SLURM_JOB_ID"]
        if "SLURM_ARRAY_JOB_ID" in os.environ:
            job = "{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format(**os.environ)
        try:
            subprocess.run(["scontrol", "requeue", job], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            warnings.warn(f"Job {job} is saved but not requeued ({error}). Submit it again to resume.", stacklevel=1)


@contextmanager
def handling_signals() -> Iterator[Signals]:
    """A block that a signal leaves by KeyboardInterrupt for Ctrl-C, and else by an exit with 128 plus its number."""
    signals = Signals()
    try:
        signals.install()
        yield signals
    except Stopped as stop:
        raise KeyboardInterrupt if stop.number == signal.SIGINT else SystemExit(128 + stop.number) from None
    finally:
        for number, handler in signals.replaced.items():
            signal.signal(number, handler)
