"""For property tests: telling an error that torchassim raised on purpose from one that merely escaped it."""

import dis
import warnings
from pathlib import Path

import torchassim


def value_or_clear_error(call):
    """The result of `call`, or None if it ended in a ValueError from one of our own `raise` statements."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return call()
    except (ValueError, FileNotFoundError) as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        code = trace.tb_frame.f_code
        assert Path(code.co_filename).is_relative_to(Path(torchassim.__file__).parent)
        assert dis.opname[code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
