"""Output to a stream that lacks some of our letters, as a pipe or a file does under Windows' cp1252."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_HANDLER = "sphere_dk.spell"
_SIGNS = {"±": "+/-", "−": "-", "–": "-", "°": " deg", "×": "x", "≤": "<=", "≥": ">="}


@contextmanager
def spelling_out() -> Iterator[None]:
    """Within the block, "α" is printed as "alpha" where it cannot be encoded, rather than raising."""
    codecs.register_error(_HANDLER, _spell)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_HANDLER)
        yield


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    after = error.start + 1
    if "\udc80" <= letter <= "\udcff":  # a byte of a file's name that Python could not decode
        return letter.encode("ascii", "surrogateescape"), after
    match unicodedata.name(letter, "").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower(), after
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.title(), after
    return _SIGNS.get(letter) or letter.encode("ascii", "backslashreplace").decode(), after
