"""Output that appears whole or not at all. Standard library only."""

import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL = ".partial-"
# Seconds after which what another process began of the same output is taken to be abandoned.
_ABANDONED = 600


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with any suffix of ``path``, renamed to it if the block succeeds."""
    target = resolved(path)
    # torch.save refuses a name whose only dot comes first.
    with _staging(path, target.parent, target.suffix or ".tmp") as partial:
        if target.exists() and not target.is_file():
            raise ValueError(f"{path} is a folder or a device; give the name of a file to write.")
        yield partial
        partial.replace(target)


@contextmanager
def atomic_folder(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty temporary folder, whose files move to ``path`` if the block succeeds.

    A folder that holds anything is refused, before the block runs, unless ``overwrite`` is set.
    Then only the files written in the block are replaced, and all others stay.
    """
    target = resolved(path)
    # An existing folder may be a mount point, or have a parent that is not ours to write in.
    with _staging(path, target if os.path.isdir(target) else target.parent) as partial:  # noqa: PTH112
        _check_free(path, target, overwrite)
        partial.mkdir()
        yield partial
        _check_free(path, target, overwrite)  # another run may have finished meanwhile
        if not target.exists():
            partial.rename(target)
            return
        moves = [(source, target / source.relative_to(partial)) for source in sorted(partial.rglob("*"))]
        for source, destination in moves:
            if destination.exists() and destination.is_dir() != source.is_dir():
                raise ValueError(
                    f"{destination} is in the way of the output; move it or choose another out=."
                )
        for source, destination in moves:
            if source.is_dir():
                destination.mkdir(exist_ok=True)
            else:
                source.replace(destination)


def resolved(path: str | os.PathLike[str]) -> Path:
    """Where an output really goes, through any links."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if any(map(os.path.islink, (target, *target.parents))):
        raise ValueError(f"{path} is in a loop of links; choose another out=.")
    return target


def holds_output(folder: Path) -> bool:
    """Whether a folder holds anything but what a killed process left half written."""
    return any(not entry.name.startswith(_PARTIAL) for entry in folder.iterdir())


def _check_free(path: str | os.PathLike[str], target: Path, overwrite: bool) -> None:
    if not target.exists():
        return
    if not target.is_dir():
        raise ValueError(f"{path} is a file, not a folder; choose another out=.")
    if not overwrite and holds_output(target):
        raise ValueError(f"{path} exists and is not empty; choose another out=, or add overwrite=true.")


@contextmanager
def _staging(path: str | os.PathLike[str], parent: Path, suffix: str = "") -> Iterator[Path]:
    """An unused name in ``parent``, cleared afterwards with any folder made for it and what a killed run left."""
    prefix = f"{_PARTIAL}{zlib.crc32(os.fsencode(Path(path).name)):08x}-"
    partial = parent / f"{prefix}{uuid.uuid4().hex[:8]}{suffix}"
    try:
        made = [folder for folder in (parent, *parent.parents) if not folder.exists()]
        parent.mkdir(parents=True, exist_ok=True)
        partial.touch(exist_ok=False)  # learn that we cannot write before the work, not after it
        partial.unlink()
    except OSError as error:
        raise ValueError(f"{path} cannot be written ({error.strerror}); choose another out=.") from None
    stale = 0.0
    try:
        yield partial
        stale = time.time() - _ABANDONED  # a run that failed leaves a slower one its work
    finally:
        for left in parent.glob(f"{prefix}*"):
            with suppress(OSError):
                if left == partial or left.stat().st_mtime < stale:
                    shutil.rmtree(left) if left.is_dir() else left.unlink()
        for folder in made:
            with suppress(OSError):  # not empty: the output is in it
                folder.rmdir()
