"""Finding the delimiter, the header and the rows of a table in a text file."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from torchassim._runtime.checks import require_count
from torchassim.data.tables.cells import MONTHS, TITLES, Table, plain, unprotected
from torchassim.data.tables.numbers import is_missing
from torchassim.data.tables.quantities import is_unit
from torchassim.data.tables.text import read_text

_Row = tuple[int, list[str]]

LARGEST_TABLE_MB = 256

_DELIMITERS = ("\t", ";", "|", ",", " ")
_TELLING = TITLES.keys() - {"count", "period", "kind"}  # these are as likely in a row of units, such as "week"
_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)  # the width and type of a column, as the USGS's rdb files state them
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 2**22
_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_DATE = re.compile(rf"(\d+[-/.]\d+[-/.]\d+|\d{{4}}-\d\d|(\d+[- ]?)?(?i:{MONTHS})[A-Za-z]*[- ][\d, ]*\d\d)([ T]\d.*)?")
_WORD = re.compile(r'"([^"]*)"|((?i:date +time\b)|\d+[-/.]\d+[-/.]\d+ +\d+:\d\S*(?: [AP]M\b)?|\S+)')


def read_table(
    path: Path, *, encoding: str | None = None, delimiter: str | None = None, header_line: int | None = None
) -> Table:
    """The table in a text file, without its title, comments, empty rows, row of units and footnotes."""
    text = read_text(path, LARGEST_TABLE_MB, "Use NetCDF.", "Set `encoding` if it is in another.", encoding)
    text = unicodedata.normalize("NFC", text)
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=\n)', text):  # as Excel understands it
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, such as ';' or ' ', not {delimiter!r}")
    skipped = 0 if header_line is None else require_count("header_line", header_line) - 1
    text = text.split("\n", min(skipped, len(text)))[-1]
    delimiter = delimiter or _choose_delimiter(text)
    try:
        rows = list(_split(text, delimiter, skipped))
    except csv.Error as error:
        raise ValueError(f"{path}, {error}") from None
    if delimiter == "\t":
        rows[1:] = [row for row in rows[1:] if not (row[1][1:] and all(map(_FORMAT.fullmatch, row[1])))]
    if len(rows) < 2 or _width(rows[:_SAMPLE_LINES]) < 2:
        raise ValueError(
            f"{path} needs a header and at least one row, with two or more columns. They may be separated by commas, "
            "semicolons, tabs, bars or spaces; set `delimiter` for anything else."
        )
    top = 0 if header_line is not None else _find_header(path, rows[:_SAMPLE_LINES])
    header = _uncommented(rows[top][1])
    body = _body(rows[top + 1 :], header, delimiter)
    if not body:
        raise ValueError(f"{path} needs a header and at least one row, but has none below line {rows[top][0]}")
    below = _uncommented(rows[top + 1][1])
    units = below if rows[top + 1][0] < body[0][0] and len(below) == len(header) else None
    return _as_table(path, header, body, delimiter, units)


def _split(text: str, delimiter: str, skipped: int = 0) -> Iterator[_Row]:
    """The cells of each row that is not empty, with the number of its line."""
    lines = io.StringIO(text)
    if delimiter == " ":
        for number, line in enumerate(lines, skipped + 1):
            if cells := [quoted or bare for quoted, bare in _WORD.findall(line)]:
                yield number, cells
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skipped + 1
    try:
        for row in reader:
            # A quote that is never closed swallows whole rows into one cell.
            swallowed = (line for cell in row for line in cell.split("\n")[1:])
            if skipped + reader.line_num > number and any(
                line.count(delimiter) >= max(len(row) - 1, 1) for line in swallowed
            ):
                raise csv.Error
            if any(cells := [cell.strip() for cell in row]):
                yield number, cells
            number = skipped + reader.line_num + 1
    except csv.Error:
        raise csv.Error(f"line {number}: a quote is never closed, or a cell is far too long.") from None


def _width(rows: Sequence[_Row]) -> int:
    """The usual number of cells, going by the rows that hold numbers."""
    widths = Counter(len(cells) for _, cells in rows if _has_data(cells)) or Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _choose_delimiter(text: str) -> str:
    """The first of the delimiters that best split the data, and a header as wide as they are."""
    sample = "\n".join(text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_LINES])

    def evidence(delimiter: str) -> tuple[bool, bool, bool]:
        rows: list[_Row] = []
        with suppress(csv.Error):
            rows.extend(_split(sample, delimiter))
        if (width := _width(rows)) < 2:
            return False, False, False
        alike = [cells for _, cells in rows if len(cells) > 1 and len(_uncommented(cells)) in (width, width - 1)]
        return True, any(map(_is_titled, alike[:10])), any(not cells[0][:1].isdigit() for cells in alike[:10])

    return max(_DELIMITERS, key=evidence)


def _has_data(cells: Sequence[str]) -> bool:
    return not cells[0].startswith("#") and any(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell) for cell in cells)


def _is_titled(cells: Sequence[str], kinds: Iterable[str] = _TELLING) -> bool:
    return any(plain(cell) in TITLES[kind] for cell in cells for kind in kinds)


def _starts_with_date_parts(cells: Sequence[str]) -> bool:
    return [plain(cell) for cell in cells[:2]] in (["yyyy", "mm"], ["yy", "mm"])


def _are_units(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_unit, cells)) >= len(cells) and not _is_titled(cells)


def _uncommented(cells: list[str]) -> list[str]:
    return cells[1:] if cells[0] == "#" and cells[1:] else [cells[0].lstrip("# ") or cells[0], *cells[1:]]


def _find_header(path: Path, rows: Sequence[_Row]) -> int:
    """The position of the header: a row above the data that is as full as they are."""
    for position, (_, row) in enumerate(rows):
        # Prose above such a header, and notes after the rows below it, may be of any width.
        if _starts_with_date_parts(cells := _uncommented(row)) and cells[2:]:
            below = next((each for _, each in rows[position + 1 : position + 3] if _has_data(each)), [])
            if len(below) >= len(cells):
                return position
        if _NUMBER.fullmatch(row[0]) and row[1:]:
            break
    filled = [sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :] if _has_data(cells)]
    needed = max(min(max(filled, default=0), _width(rows)), 2)
    candidates: list[int] = []
    for position, (_, row) in enumerate(rows):
        cells = _uncommented(row)
        if cells[0].endswith(":"):  # "Station:, Aswan"
            continue
        is_full = sum(map(bool, cells)) + (not cells[0]) >= needed  # the first column may have no title
        # Sites may have numbers for names, so numbers alone make a row data only below a possible header.
        is_timed = _NUMBER.fullmatch(row[0]) or any(map(_DATE.fullmatch, row))
        is_data = _has_data(row) and (is_timed or (candidates and is_full and row[0]))
        if is_data and not _is_titled(cells, ("time", "part")) and (candidates or is_full):
            break
        if is_full:
            candidates.append(position)
    if not candidates:
        raise ValueError(
            f"{path} needs a header that names every column, above the data. If it has one, set `header_line`."
        )
    if candidates[-1] - 1 in candidates:
        above, last = (_uncommented(rows[position][1]) for position in candidates[-2:])
        if rows[candidates[-1]][1][0].startswith("#") and len(above) == len(last) and _are_units(last):
            candidates.pop()
    titled = [position for position in candidates if _is_titled(_uncommented(rows[position][1]))]
    uncommented = [position for position in candidates if not rows[position][1][0].startswith("#")]
    if titled and (not uncommented or titled[-1] >= uncommented[0]):
        return titled[-1]
    if len(uncommented) > 1:
        first, second = (rows[position][0] for position in uncommented[-2:])
        raise ValueError(f"{path}: the header could be line {first} or line {second}. Set `header_line`.")
    return candidates[-1] if not uncommented else uncommented[0]


def _body(rows: list[_Row], header: list[str], delimiter: str) -> list[_Row]:
    """`rows` without a row of units or a rule on top, comments, repeats of the header, and footnotes."""

    def is_comment(cells: list[str]) -> bool:
        return cells[0].startswith("#") and (
            len(cells) != len(header) or cells[0] == "#" or not _has_data(["", *cells])
        )

    def is_footnote(cells: list[str]) -> bool:
        is_prose = sum(map(bool, cells)) == 1 or (delimiter == " " and len(cells) != len(header))
        return is_prose and cells[0][:1].isalpha() and not _has_data(cells)

    body = [(line, cells) for line, cells in rows if cells != header and not is_comment(cells)]
    if body[1:] and not _has_data(["", *body[0][1]]) and not any(cell[:1].isdigit() for cell in body[0][1]):
        del body[0]
    while body and is_footnote(body[-1][1]):
        body.pop()
    return body


def _without_notes(body: list[_Row], width: int) -> list[_Row]:
    """`body` without words after a row's last cell. Only after a column of numbers can they be no part of that cell."""

    def has_note(cells: list[str]) -> bool:
        return (
            len(cells) > width and bool(re.match(r"[(\[]?[^\W\d]|[#*]", cells[width])) and not is_missing(cells[width])
        )

    if not any(has_note(cells) for _, cells in body):
        return body
    last = {cells[width - 1].rstrip("*#") for _, cells in body if len(cells) >= width}
    if not all(_NUMBER.fullmatch(cell) or is_missing(cell) for cell in last):
        return body
    return [(line, cells[:width] if has_note(cells) else cells) for line, cells in body]


def _as_table(path: Path, header: list[str], body: list[_Row], delimiter: str, units: list[str] | None) -> Table:
    while len(header) > 1 and not header[-1]:
        header = header[:-1]
    width = len(header)
    if delimiter == " ":  # between other delimiters, an extra cell more likely shows that the row has shifted
        body = _without_notes(body, width)
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{path}, line {line}: there are {len(cells)} cells, but the header has {width}. The file was split at "
                f"{delimiter!r}; set `delimiter` or `header_line` if it was misread."
            )
    grid = np.array([row[:width] for _, row in body], dtype=object)
    kept = [column for column in range(width) if header[column] or grid[:, column].any()]
    titles = [" ".join(unprotected(header[column]).split("\n")) for column in kept]
    lines = np.array([line for line, _ in body])
    return Table(
        str(path),
        titles,
        [grid[:, column] for column in kept],
        lines,
        "line",
        delimiter,
        units and [units[column] for column in kept],
    )
