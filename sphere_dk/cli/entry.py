"""Choosing the verb and running it through Hydra."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sphere_dk import __version__
from sphere_dk.cli.encoding import spelling_out
from sphere_dk.cli.messages import UNASKED, Refusal, one_line_warnings, refusing_mistakes, say
from sphere_dk.cli.verbs import CONFIGS, VERBS, Verb, overview, verb_help

_INTERRUPTED = 130  # what a shell reports for Ctrl-C


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack, as Ctrl-C does, so that half-written files are cleared."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)


def command() -> None:
    """The process of the ``sphere-dk`` command.

    Importing torch and Lightning makes a million objects that live to the end. The collector would walk them again and
    again, and once more on the way out.
    """
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)


@spelling_out()
@_tidy_on_termination()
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

    from sphere_dk.cli.arguments import hydra_arguments, quote

    # A launcher's jobs may run on other machines, which share the working folder but not the temporary one.
    shared = Path.cwd() if any(word.startswith("hydra/launcher=") for word in arguments) else None
    # Hydra's sweeper always writes multirun.yaml; each run's own config.yaml makes it redundant.
    with refusing_mistakes(verb), TemporaryDirectory(prefix=".sphere-dk-", dir=shared) as scratch:

        def task(config: Any) -> Any:
            return _job(verb, config, Path(scratch))

        words = [f"hydra.sweep.dir={quote(scratch)}", *hydra_arguments(verb, arguments)]
        failed = 0
        try:
            with _as_process_arguments(words):
                hydra.main(str(CONFIGS), verb.name, version_base="1.3")(task)()
        finally:
            if any(Path(scratch).glob("*.json")):
                failed = import_module("sphere_dk.cli.sweep").summarise(Path(scratch))
    if failed:
        raise Refusal(f"{failed} of the sweep's runs failed.")


def _job(verb: Verb, config: Any, records: Path) -> Any:
    from sphere_dk.cli.inputs import simulated_series
    from sphere_dk.cli.keys import check_keys
    from sphere_dk.cli.run_folder import closing_wandb
    from sphere_dk.cli.settings import in_sweep
    from sphere_dk.cli.sweep import run_job

    def run() -> Any:
        # A Refusal passes through Hydra, which would add a line of its own to any other exception.
        with refusing_mistakes(verb), one_line_warnings(), closing_wandb():
            check_keys(verb, config)
            with simulated_series(config):
                return import_module(f"sphere_dk.cli.verbs.{verb.name}").run(config)

    with spelling_out():  # a launcher's process has not been through main
        return run_job(run, config, records) if in_sweep() else run()


@contextmanager
def _as_process_arguments(words: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and prints its own errors unless the environment asks it to raise them."""
    argv = sys.argv
    asked = "HYDRA_FULL_ERROR" in os.environ
    sys.argv = [argv[0], *words]
    if not asked:
        os.environ.update({"HYDRA_FULL_ERROR": "1", UNASKED: "1"})
    try:
        yield
    finally:
        sys.argv = argv
        if not asked:
            del os.environ["HYDRA_FULL_ERROR"], os.environ[UNASKED]
