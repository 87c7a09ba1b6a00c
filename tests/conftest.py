import os

import pytest
import pytorch_lightning as pl
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def isolated():
    """Seed each test, and undo what Lightning writes into the environment."""
    torch.manual_seed(0)
    environment = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture
def trainer(tmp_path):
    """Makes quiet CPU Trainers that write only under tmp_path."""

    def make(package=pl, **arguments):
        quiet = {
            "accelerator": "cpu",
            "default_root_dir": tmp_path,
            "enable_checkpointing": any(
                isinstance(callback, package.callbacks.Checkpoint)
                for callback in arguments.get("callbacks", [])
            ),
            "enable_model_summary": False,
            "enable_progress_bar": False,
            "log_every_n_steps": 1,
            "logger": False,
            "num_sanity_val_steps": 0,
        }
        return package.Trainer(**quiet | arguments)

    return make
