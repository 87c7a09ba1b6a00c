"""The library keeps to torch's public interface."""

import re
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_hebb as th


def test_the_source_reaches_into_no_private_part_of_torch():
    private = re.compile(r"\b(torch|pl|lightning|pytorch_lightning|nn)(\.\w+)*\._(?!_)\w+")
    for path in Path(th.__file__).parent.rglob("*.py"):
        lines = [line for line in path.read_text("utf-8").splitlines() if "torch_hebb" not in line]
        assert not private.search("\n".join(lines)), path


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
def test_torch_still_keeps_its_hooks_where_the_compiled_loop_looks(register):
    network = nn.Sequential(th.DilutedLinear(2, 2))
    pairs = torch.eye(2), torch.eye(2)
    assert th.TrialAndError(network, *pairs).compiled
    getattr(network[0], register)(lambda *_: None)
    assert not th.TrialAndError(network, *pairs).compiled
