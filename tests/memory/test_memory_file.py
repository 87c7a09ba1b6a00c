import pytest
import torch

import torch_hebb as th
from torch_hebb.functional import random_patterns


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("activation", [th.Step(), th.Tanh(3), th.KWinners(2, above=0.1)])
def test_a_loaded_memory_goes_on_as_the_saved_one(tmp_path, activation, sparse):
    memory = th.DilutedRecurrent(
        12,
        dilution=0.3,
        cost=1 + torch.rand(12, 12),
        threshold=torch.randn(12),
        activation=activation,
        hebbian=th.rules.EnergySaving(0.3, margin=2, rectify=True),
        offset=0.1,
        noise=0.2,
        bounds=(-0.2, 0.3),
        sparse=sparse,
        dtype=torch.float64,
    )
    patterns = random_patterns(3, 12, coding=memory.coding)
    memory.store(patterns)
    th.save_memory(memory, tmp_path / "memory.pt")
    loaded = th.load_memory(tmp_path / "memory.pt")
    assert repr(loaded) == repr(memory)
    for layer in (memory, loaded):
        layer.store(patterns)
    torch.testing.assert_close(loaded.state_dict(), memory.state_dict(), rtol=0, atol=0)


def test_saving_refuses_to_overwrite_and_to_name_other_classes(tmp_path):
    th.save_memory(th.DilutedRecurrent(3), tmp_path / "a")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        th.save_memory(th.DilutedRecurrent(4), tmp_path / "a")
    with pytest.raises(ValueError, match="state_dict"):
        th.save_memory(th.DilutedRecurrent(3, activation=torch.nn.ReLU()), tmp_path / "b")
    assert th.load_memory(tmp_path / "a").shape == (3, 3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content.update(activation="torch.nn.ReLU"), "missing or unknown"),
        (lambda content: content.update(torch_hebb_format=99), "newer release"),
        (lambda content: content["state"].pop("plastic"), "plastic"),
        (lambda content: content["state"].update(threshold=torch.zeros(9)), "differ in size"),
        (lambda content: content["state"]["weight"].fill_(torch.nan), "finite"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, message):
    path = tmp_path / "memory.pt"
    th.save_memory(th.DilutedRecurrent(3), path)
    content = torch.load(path, weights_only=True)
    damage(content)
    torch.save(content, path)
    with pytest.raises(ValueError, match=message):
        th.load_memory(path)


@pytest.mark.parametrize("sparse", [False, True])
def test_signs_and_bounds_of_each_synapse_come_back(tmp_path, sparse):
    bounds = -0.1 * torch.rand(12, 12), 0.2
    memory = th.DilutedRecurrent(12, dilution=0.3, excitatory=0.75, bounds=bounds, sparse=sparse)
    th.save_memory(memory, tmp_path / "memory.pt")
    loaded, patterns = th.load_memory(tmp_path / "memory.pt"), random_patterns(3, 12)
    for layer in (memory, loaded):
        layer.store(patterns, cycles=5)
    torch.testing.assert_close(loaded.state_dict(), memory.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="bounds or signs"):
        loaded.solve(patterns)
