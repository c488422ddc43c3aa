"""From what the user typed to Hydra's grammar, so that paths and names stay plain text."""

import os
import re
from typing import NoReturn

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString

from sphere_dk.cli.verbs import VERBS, Verb

# Hydra's ~key, which deletes a setting, is left out: every setting is needed, and files may start with ~.
_OVERRIDE = re.compile(r"\+{0,2}[A-Za-z_][\w.@/]*=.*", re.DOTALL)
_TEXT_KEYS = {
    "value",
    "lon",
    "lat",
    "out",
    "domain",
    "weights",
    "exposure",
    "covariates",
    "against",
    "columns",
    "period",
    "baseline",
    "time",
    "times",
    "height",
    "heights",
    "groups",
    "crs",
    "where",
    "grid",
    "date_format",
    *(key for verb in VERBS.values() for key in verb.files),
}
_LIST_KEYS = {"value", "covariates", "columns", "time", "times", "heights", "data.path"}


def hydra_arguments(verb: Verb, arguments: list[str]) -> list[str]:
    """Hydra's options, then its overrides, with the verb's files among them."""

    def refuse(message: str) -> NoReturn:
        raise ValueError(f"{message}; see `sphere-dk {verb.name} --help`.")

    parser = get_args_parser()
    parser.error = refuse  # type: ignore[method-assign]
    parsed = parser.parse_intermixed_args(arguments)
    files = list(verb.files)
    overrides = []
    paths: dict[str, list[str]] = {}
    for word in parsed.overrides:
        # Unlike Path.exists, this answers False for an override too long to be a file name.
        if _OVERRIDE.fullmatch(word) and not (files and os.path.exists(word)):  # noqa: PTH110
            overrides.append(_protect(word, sweep=parsed.multirun))
        elif files:
            paths[files.pop(0)] = [quote(word)]
        elif "data.path" in paths:  # several files, as a shell makes of a pattern
            paths["data.path"].append(quote(word))
        else:
            raise ValueError(f"{word!r} is neither an expected file nor a key=value. Usage: {verb.usage}")
    if twice := paths.keys() & {word.partition("=")[0].lstrip("+") for word in overrides}:
        raise ValueError(f"{min(twice)} is given both as a file and as a setting; drop one.")
    given = [
        f"{key}={found[0] if len(found) == 1 else '[' + ','.join(found) + ']'}"
        for key, found in paths.items()
    ]
    # Hydra's own parser wants the overrides in one unbroken run.
    return [*given, *overrides, *(word for word in arguments if word not in parsed.overrides)]


def escape(text: str) -> str:
    """Text in which OmegaConf finds no ``${interpolation}``."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)


def quote(text: str) -> str:
    """Text as one value of an override."""
    return QuotedString(escape(text), Quote.single).with_quotes()


def _protect(override: str, *, sweep: bool) -> str:
    key, _, text = override.partition("=")
    name = key.lstrip("+")
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    quoted = quoted and not (name == "where" and text[0] in text[1:-1])  # as in 'a' < date < 'b'
    if name == "select" and not text.isascii():  # beyond Hydra's grammar; the settings parse it later
        parts = re.split(r"(?<=\}),(?=\{)", text)
    elif name in _LIST_KEYS and text.startswith("[") and text.endswith("]"):
        if re.search("['\"]", text):
            return override
        lists = (filter(None, map(str.strip, part.split(","))) for part in text[1:-1].split("],["))
        return f"{key}=" + ",".join(f"[{','.join(map(quote, items))}]" for items in lists)
    elif name in _TEXT_KEYS and not quoted and text != "null":
        parts = text.split(",") if sweep and name != "out" else [text]
    else:
        return override
    return f"{key}={','.join(map(quote, parts))}"
