"""Writing a table in which names stay text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

# A spreadsheet runs such text as a formula, or turns it into a number or a date, even if it is quoted.
_NOT_KEPT = r"\s*[=+\-@']|[\t\r]|\s*\.?\d[\d\s.,:/eE+\-]*$"


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Numbers keep every digit, None is an empty cell, and anything else is text.

    Text that a spreadsheet would not keep, such as `=a` or `007`, gets a leading apostrophe, which our reader removes.
    """
    buffer = io.StringIO()
    csv.writer(buffer).writerows([_protected(cell) for cell in row] for row in (header, *rows))
    text = buffer.getvalue()
    # Without a byte-order mark, Excel reads UTF-8 in the local code page.
    path.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")


def unprotected(cell: str) -> str:
    """The text that `cell` stands for, if it is written as `'007`, or as `="007"` like some exports."""
    if cell.startswith("'") and re.match(_NOT_KEPT, cell[1:]):
        return cell[1:]
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


def _protected(cell: object) -> object:
    if cell is None or (hasattr(cell, "__float__") and not isinstance(cell, str)):
        return cell
    return f"'{cell}" if re.match(_NOT_KEPT, str(cell)) else str(cell)
