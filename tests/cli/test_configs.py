from pathlib import Path

import pytest
from pytorch_lightning import LightningDataModule

from torch_hebb.cli.work.config.rules import config_text
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.cli.work.stored_config import instantiate, parse

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_a_config_builds_the_same_model_directly_and_from_a_checkpoint(config):
    if config.stem == "yang19":
        pytest.skip("it needs NeuroGym, which the tests do not depend on")
    needed = ["--data.path=rows.csv"] if config.stem == "table" else []
    recipe = Recipe([f"--config={config}", *needed], logger=False)
    stored = parse(config_text(recipe.settings, recipe.model))
    assert repr(instantiate(stored["model"])) == repr(recipe.model)
    if recipe.datamodule is not None:
        assert type(instantiate(stored["data"], LightningDataModule)) is type(recipe.datamodule)


def test_another_data_class_keeps_the_arguments_that_it_takes():
    config = CONFIGS[0].with_name("mnist.yaml")
    other = ["--data.batch_size=7", "--data", "torch_hebb.lightning.ImageFolder", "--data.root=x"]
    data = Recipe([f"--config={config}", *other], logger=False).datamodule
    assert (type(data).__name__, data.batch_size) == ("ImageFolder", 7)
