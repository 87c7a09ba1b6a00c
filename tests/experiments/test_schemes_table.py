"""The table that compares the credit schemes, on a few small images."""

import pytest

import torch_hebb as th
from experiments import schemes
from experiments.images.tuning import fitted, rate_of, with_rate
from tests.experiments.test_image_recipes import Noise


@pytest.mark.parametrize("row", ["mirror", "random", "fixed", "direct", "local-heads"])
def test_a_row_changes_the_scheme_of_a_recipe_and_keeps_its_rule(row):
    recipe = schemes.read(schemes.RECIPES["cifar10"])
    schemes.ROWS[row](config := schemes.read(schemes.RECIPES["cifar10"]))
    assert config["model"] != recipe["model"]
    assert rate_of(config) == rate_of(recipe)


def test_the_small_network_trains_at_the_rate_of_its_row():
    schemes.ROWS["local-heads"](config := schemes.read(schemes.RECIPES["fashion_small"]))
    noise = {"class_path": "tests.experiments.test_schemes_table.Grey"}
    network = fitted(with_rate(config, 0.007) | {"data": noise}).model.network
    assert isinstance(network, th.LocalHeads)
    assert [head.in_features for head in network.heads] == [8 * 16, 16 * 16, 32 * 16, 64]
    assert network.rule.rate == 0.007


class Grey(Noise):
    def __init__(self):
        super().__init__("fashion")
