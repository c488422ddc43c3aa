import warnings

import pytest

from sphere_dk.cli import run_folder
from sphere_dk.cli.messages import one_line_warnings

MISTAKES = {
    "fot": "fit, predict",
    "fit": "Usage",
    "fit absent.nc": "absent.nc",
    "fit FILE value=tmep": "depth",
    "fit FILE extra.csv": "extra.csv",
    "fit FILE ~holdout": "~holdout",
    "fit FILE data=demo": "read no file",
    "fit FILE valeu=temp": "valeu",
    "fit FILE model=forest": "auto, bayes",
    "fit FILE seed=0,1": "-m",
    "fit FILE seed=x": "seed",
    "fit FILE select={a": "select",
    "fit FILE holdout=10": "holdout",
    "fit FILE value=temp holdout=0.0001": "none to score",
    "fit FILE fill=maybe": "true or false",
    "fit FILE --fast": "--fast",
    "fit FILE missing=${nowhere}": "nowhere",
    "fit FILE value=temp +model.colour=red": "colour",
    "fit FILE value=temp model.strength=-1": "strength",
    "fit FILE trainer.accelerator=mps": "float64",
    "fit FILE trainer.precision=bf16-true": "bf16-mixed",
    "fit FILE value=temp trainer=gpu trainer.devices=200": "CUDA",
    "fit none-*.csv": "none-*.csv",
    "density FILE trainer=ddp": "trainer=ddp",
    "predict FILE": "Usage",
    "predict FILE FILE out=a.txt": ".csv or .nc",
    "predict FILE FILE": "sites.csv",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_is_one_line_and_leaves_nothing(command, table, tmp_path, line):
    status, out, errors = command(*(table if word == "FILE" else word for word in line.split()))
    assert (status, out, len(errors)) == (1, "", 1)
    assert MISTAKES[line] in errors[0]
    assert not any(tmp_path.iterdir())


def test_an_impossible_latitude_is_named(command, table, tmp_path):
    (tmp_path / "bad.csv").write_text(table.read_text() + "10,120,1,1\n")
    status, _, (error,) = command("fit", "bad.csv", "value=temp")
    assert status == 1 and "120" in error
    assert [path.name for path in tmp_path.iterdir()] == ["bad.csv"]


def test_earlier_output_is_kept(command, table, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/map.png").write_text("mine")
    (tmp_path / "predicted.csv").write_text("mine")
    for words in (["fit", table, "value=temp"], ["predict", table, table]):
        status, _, (error,) = command(*words)
        assert status == 1 and "overwrite=true" in error
    assert (tmp_path / "run/map.png").read_text() == (tmp_path / "predicted.csv").read_text() == "mine"


def test_an_interrupted_run_leaves_nothing(command, table, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(run_folder, "write_prediction", interrupt)
    assert command("fit", table, "value=temp", "model=spline", "model.mesh=20", "out=deep/run")[0] == 130
    assert not any(tmp_path.iterdir())


def test_a_warning_is_one_line_once(capsys):
    with one_line_warnings():
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("two\nlines", stacklevel=1)
    assert capsys.readouterr().err == "sphere-dk: warning: two lines\n"
