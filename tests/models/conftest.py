import lightning
import pytest


@pytest.fixture
def trainer():
    """Makes quiet trainers on the CPU, which save checkpoints only through the callbacks that they are given."""

    def make(*callbacks, **options):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        saving = {"enable_checkpointing": bool(callbacks), "callbacks": list(callbacks)}
        return lightning.Trainer(accelerator="cpu", **quiet | saving | {"max_epochs": 1} | options)

    return make
