from pathlib import Path

import pytest

from torch_hebb.cli.work.checkpoints import CONFIG_KEY, build
from torch_hebb.cli.work.recipe import Recipe

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_a_config_builds_the_same_model_directly_and_from_a_checkpoint(config):
    recipe = Recipe([f"--config={config}"], logger=False)
    checkpoint = {CONFIG_KEY: recipe.text}
    assert repr(build(checkpoint, "model")) == repr(recipe.model)
    assert type(build(checkpoint, "data")) is type(recipe.datamodule)
