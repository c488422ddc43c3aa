import io
import sys
from unittest.mock import Mock

import pytest

from sphere_dk.cli import main
from sphere_dk.cli.run_folder import write_record
from sphere_dk.cli.verbs import fit


@pytest.mark.parametrize(
    ("encoding", "written"),
    [
        ("utf-8", "α 1 ± 2 Δé温".encode()),
        ("cp1252", b"alpha 1 \xb1 2 Delta\xe9\\u6e29"),
        ("ascii", b"alpha 1 +/- 2 Delta\\xe9\\u6e29"),
    ],
)
def test_any_letter_can_be_printed(monkeypatch, tmp_path, encoding, written):
    monkeypatch.chdir(tmp_path)
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(fit, "run", lambda config: print("α 1 ± 2 Δé温", end=""))
    assert main(["fit", "data=demo"]) == 0
    stream.flush()
    assert stream.buffer.getvalue() == written
    assert stream.errors == "strict"


def test_hydras_own_output_too(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["fit", "a.csv", "value=σ", "--cfg", "job"]) == 0
    stream.flush()
    assert b"value: sigma" in stream.buffer.getvalue()


def test_a_logged_name_outside_the_locale_is_escaped(tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getpreferredencoding", lambda *_: "cp1252")
    logger = Mock(spec=["log_hyperparams", "log_metrics", "finalize"])
    write_record(tmp_path, {}, {"others": {"θ°": {"rmse": 1.0}}}, logger)
    logger.log_metrics.assert_called_once_with({"others.\\u03b8°.rmse": 1.0})
