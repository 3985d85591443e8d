"""Matching names that look alike but differ in their characters."""

import re
import unicodedata
from collections.abc import Iterable

# Other ways to write the same letter, such as a full-width A. A raised or circled digit is not one of them.
_SAME_LETTER = ("<compat>", "<wide>", "<narrow>", "<noBreak>")
_INVISIBLE = re.compile("[\u034f\ufe00-\ufe0f]")  # besides the format characters, such as a zero-width space


def as_seen(name: str) -> str:
    """`name` with plain single spaces, without invisible characters, and with its accents composed."""
    if not name.isascii():
        letters = (
            unicodedata.normalize("NFKC", letter)
            if unicodedata.decomposition(letter).startswith(_SAME_LETTER)
            else letter
            for letter in _INVISIBLE.sub("", name)
            if unicodedata.category(letter) != "Cf"
        )
        name = unicodedata.normalize("NFC", "".join(letters)).replace("\u2010", "-")
    return " ".join(name.split())


def spelt_as(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """Each of `names` in the spelling of the one among `known` that looks like it, if there is one."""
    exact = dict.fromkeys(known)
    alike = {as_seen(name): name for name in exact}
    return [name if name in exact else alike.get(as_seen(str(name)), name) for name in names]
