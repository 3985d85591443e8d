"""Decoding a text file, however it was saved."""

import codecs
import re
import warnings
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"GRIB": "a GRIB file",
    b"CDF\x01": "a NetCDF file",
    b"\x89HDF": "a NetCDF or HDF5 file",
}


def read_text(path: Path, megabytes: int, too_large: str, not_utf8: str, encoding: str | None = None) -> str:
    """The text of `path`, with plain line ends.

    A byte-order mark wins over `encoding`. With neither, the file is UTF-16 if it looks so, else UTF-8, else
    Windows-1252 with a warning. `too_large` and `not_utf8` are the advice to give in those cases.
    """
    limit = megabytes * 2**20
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        if path.stat().st_size > limit or len(raw := file.read(limit + 1)) > limit:
            raise ValueError(f"{path} is larger than the limit of {megabytes} MB. {too_large}")
    for signature, kind in _NOT_TEXT.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {kind}, not text. Save it as plain text.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw[:1000])
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Examples are 'cp1252' and 'shift_jis'.") from None
    except UnicodeDecodeError as error:
        line = len(raw[: error.start + 1].splitlines())
        lenient = raw.decode("utf-8", errors="replace")
        # A code page seldom forms valid UTF-8 by chance, so a file that mostly does is damaged, or joined from two.
        if known or 2 * lenient.count("\ufffd") <= len(lenient) - len(lenient.encode("ascii", errors="ignore")):
            raise ValueError(f"{path}, line {line}: this is not valid {known or 'UTF-8'}. {not_utf8}") from None
        text = raw.decode("cp1252", errors="replace")
        sample = text[max(error.start - 12, 0) : error.start + 12]
        if "\0" not in text:
            message = f"{path}, line {line} is not UTF-8, so it is read as Windows-1252: {sample!r}. {not_utf8}"
            warnings.warn(message, stacklevel=2)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # joined files have several marks; DOS ended files with ^Z
    if "\0" in text:
        raise ValueError(f"{path} holds NUL characters, so it is not text, or it is damaged.")
    return re.sub(r"\r+\n?", "\n", text)


def _unmarked_utf16(start: bytes) -> str | None:
    """Text that is mostly ASCII has a zero in every second byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    return None if abs(even - odd) <= len(start) / 4 else "utf-16-be" if even > odd else "utf-16-le"
