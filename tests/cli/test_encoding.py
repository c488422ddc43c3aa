import io
import sys

import pytest

from sphere_dk.cli import main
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
