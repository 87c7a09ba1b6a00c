"""DDP broadcasts every buffer, on the model's device, so the baseline's mean must not be one."""

import pytest
import torch
from torch import nn

import torch_hebb as th


def used():
    baseline = th.RewardBaseline()
    baseline.compare(0.25)
    return baseline


def test_the_mean_is_stored_but_is_no_buffer():
    model, restored = nn.ModuleDict({"b": used()}), nn.ModuleDict({"b": th.RewardBaseline()})
    assert list(model.buffers()) == []
    restored.load_state_dict(model.state_dict())
    assert restored.state_dict() == {"b.mean": 0.25}
    with pytest.raises(RuntimeError, match=r"Missing .*b\.mean"):
        restored.load_state_dict({})
    with pytest.raises(RuntimeError, match="one number"):
        restored.load_state_dict({"b.mean": torch.zeros(2)})


def test_a_pickle_that_holds_the_mean_as_a_buffer_opens():
    old = used()
    old.register_buffer("mean", vars(old).pop("mean"))
    new = type(old).__new__(type(old))
    new.__setstate__(vars(old))  # as a pickle with no format version
    new.half()
    assert (list(new.buffers()), new.mean.dtype, float(new.mean)) == ([], torch.float64, 0.25)
