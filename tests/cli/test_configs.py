from pathlib import Path

import pytest

from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.cli.work.stored_config import instantiate, parse

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_a_config_builds_the_same_model_directly_and_from_a_checkpoint(config):
    recipe = Recipe([f"--config={config}"], logger=False)
    stored = parse(recipe.text)
    assert repr(instantiate(stored["model"])) == repr(recipe.model)
    assert type(instantiate(stored.get("data"))) is type(recipe.datamodule)
