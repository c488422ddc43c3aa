import os
import subprocess
import sys

import pytest

from sphere_dk.data.atomic import atomic_file, atomic_folder


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    mode = (tmp_path / "a.csv").stat().st_mode
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a.csv") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.csv": "old"}
    with atomic_file(tmp_path / "a.csv") as partial:
        partial.write_text("new")
    assert contents(tmp_path) == {"a.csv": "new"}
    assert (tmp_path / "a.csv").stat().st_mode == mode


def test_a_failed_run_leaves_nothing(tmp_path):
    with pytest.raises(RuntimeError), atomic_folder(tmp_path / "deep" / "run") as partial:
        (partial / "a").write_text("half")
        raise RuntimeError
    assert contents(tmp_path) == {}


def test_overwriting_needs_consent_and_spares_other_files(tmp_path):
    def run(overwrite, **files):
        with atomic_folder(tmp_path / "run", overwrite) as partial:
            (partial / "logs").mkdir()
            for name, text in files.items():
                (partial / "logs" / name).write_text(text)

    run(False, a="old", mine="kept")
    with pytest.raises(ValueError, match="overwrite=true"):
        run(False, a="refused")
    run(True, a="new")
    assert contents(tmp_path / "run") == {"logs": False, "logs/a": "new", "logs/mine": "kept"}


def test_targets_of_the_wrong_kind(tmp_path):
    (tmp_path / "file").write_text("mine")
    for context in (
        atomic_file(tmp_path),
        atomic_folder(tmp_path / "file", True),
        atomic_file(tmp_path / "file/a"),
    ):
        with pytest.raises(ValueError, match=r"folder|cannot be written"), context:
            pass
    assert contents(tmp_path) == {"file": "mine"}


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, sphere_dk.data.atomic; sys.exit(bool({'numpy', 'pandas', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_loop_of_links_is_refused(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for name in ("loop", "loop/run"):
        with pytest.raises(ValueError, match="loop of links"), atomic_folder(tmp_path / name):
            pass


def test_what_a_killed_run_left_is_cleared_by_the_next(tmp_path):
    with atomic_file(tmp_path / "a.csv") as partial:
        partial.write_text("first")
    partial.write_text("half")
    os.utime(partial, (0, 0))
    with atomic_file(tmp_path / "a.csv") as again:
        again.write_text("second")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_a_failed_run_leaves_a_long_one_its_work(tmp_path):
    with atomic_folder(tmp_path / "run") as slow:
        os.utime(slow, (1, 1))
        with pytest.raises(KeyError), atomic_folder(tmp_path / "run"):
            raise KeyError
        (slow / "a.csv").write_text("done")
    assert (tmp_path / "run" / "a.csv").read_text() == "done"
