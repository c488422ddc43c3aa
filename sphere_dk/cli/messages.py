"""Mistakes and warnings, one line each on standard error."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from sphere_dk.cli.verbs import Verb

# The command sets HYDRA_FULL_ERROR to make Hydra raise its errors, and this to tell a launcher's processes so.
UNASKED = "SPHERE_DK_ONE_LINE_ERRORS"


class Refusal(SystemExit):
    """A user's mistake, worded for them. It ends the command, or one run of a sweep."""


def say(kind: str, message: str) -> None:
    """Write one line, over the progress bar if a terminal shows one."""
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    line = re.sub(r"\s*[\r\n]\s*", " ", message.strip())
    print(f"{clear}sphere-dk: {kind}: {line}", file=sys.stderr)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Show each warning once, without its source line."""
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        text = str(message)
        if issubclass(category, FutureWarning | DeprecationWarning):
            return  # one library speaking to another
        if re.match(r"Glyph \d+ .* missing from", text):
            text = "No installed font has some letters of the map's text; they are drawn as boxes."
        if text not in seen:
            seen.add(text)
            say("warning", text)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def refusing_mistakes(verb: Verb) -> Iterator[None]:
    """Turn the exceptions that bad input raises into a ``Refusal``. Any other is a bug, and shows as one."""
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    try:
        yield
    except (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1" and UNASKED not in os.environ:
            raise
        raise Refusal(_explain(error, verb)) from None


def _explain(error: BaseException, verb: Verb) -> str:
    from hydra import errors
    from omegaconf.errors import OmegaConfBaseException

    text = str(error).strip()
    hint = f"see `sphere-dk {verb.name} --help`."
    first = text.partition("\n")[0].rstrip(".")
    if isinstance(error, errors.InstantiationException) and error.__cause__:
        return _explain(error.__cause__, verb)
    if isinstance(error, errors.MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group}={choice}; choose from: {', '.join(error.options)}."
    if isinstance(error, errors.OverrideParseException):
        return f"Cannot read {error.override!r}; close its brackets, and quote any unusual text in it; {hint}"
    if match := re.match(r"Could not override '(.*?)'", text):
        if match[1] in verb.files:
            return f"These settings read no file; leave out the file, or the data= setting; {hint}"
        return f"There is no setting {match[1]!r} here; {hint}"
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"{match[1]} gives several values; add -m to run each, or write a list in [brackets]."
    if getattr(error, "full_key", None) in verb.files and text.startswith("Missing mandatory"):
        return f"A file is missing from the command. Usage: {verb.usage}"
    if isinstance(error, errors.HydraException | OmegaConfBaseException):
        return f"{first}; {hint}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename}"
    if isinstance(error, MemoryError):
        return f"Out of memory; use fewer points or a smaller model. {text}"
    return text
