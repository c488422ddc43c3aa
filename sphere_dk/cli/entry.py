"""Choosing the verb and running it through Hydra."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any

from sphere_dk import __version__
from sphere_dk.cli.messages import Refusal, one_line_warnings, refusing_mistakes, say
from sphere_dk.cli.verbs import CONFIGS, VERBS, Verb, overview, verb_help

_INTERRUPTED = 130  # what a shell reports for Ctrl-C


def main(arguments: list[str] | None = None) -> int:
    """Run the command line on ``arguments`` (by default the process's) and return the exit status."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"sphere-dk {__version__}" if name == "--version" else overview())
        return 0
    try:
        if name not in VERBS:
            raise Refusal(f"{name!r} is not a verb; start with one of: {', '.join(VERBS)}.")
        if "-h" in rest or "--help" in rest:
            print(verb_help(VERBS[name]))
        else:
            _run_hydra(VERBS[name], rest)
    except Refusal as refusal:
        say("error", str(refusal))
        return 1
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return _INTERRUPTED
    return 0


def _run_hydra(verb: Verb, arguments: list[str]) -> None:
    import hydra

    from sphere_dk.cli.arguments import hydra_arguments

    def task(config: Any) -> Any:
        # A Refusal passes through Hydra, which would add a line of its own to any other exception.
        with refusing_mistakes(verb), one_line_warnings():
            return import_module(f"sphere_dk.cli.{verb.name}").run(config)

    # Hydra's sweeper always writes multirun.yaml; each run's own config.yaml makes it redundant.
    with refusing_mistakes(verb), TemporaryDirectory(prefix="sphere-dk-") as scratch:
        words = [f"hydra.sweep.dir='{scratch}'", *hydra_arguments(verb, arguments)]
        with _as_process_arguments(words):
            hydra.main(str(CONFIGS), verb.name, version_base="1.3")(task)()


@contextmanager
def _as_process_arguments(words: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and prints its own errors unless the environment asks it to raise them."""
    argv, asked = sys.argv, "HYDRA_FULL_ERROR" in os.environ
    sys.argv = [argv[0], *words]
    os.environ.setdefault("HYDRA_FULL_ERROR", "1")
    try:
        yield
    finally:
        sys.argv = argv
        if not asked:
            del os.environ["HYDRA_FULL_ERROR"]
