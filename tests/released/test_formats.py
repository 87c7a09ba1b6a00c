"""Files that a release wrote must open in every later one. Never write the fixtures anew."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torch_hebb as th
from torch_hebb.cli import main
from torch_hebb.cli.work.checkpoints import CONFIG_KEY

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("linear", lambda: th.DilutedLinear(6, 4, noise=0.1)),
        ("sparse", lambda: th.DilutedRecurrent(6, sparse=True, noise=0.1)),
        ("conv", lambda: th.DilutedConv2d(2, 3, 2, noise=0.1)),
    ],
)
def test_a_state_dict_of_format_1_takes_its_next_step(kind, make):
    stored = torch.load(FIXTURES / "layers-1.pt", weights_only=True)[kind]
    layer = make()
    layer.load_state_dict(stored["state"])
    layer(stored["input"])
    th.reinforce(layer, 0.5)
    torch.testing.assert_close(layer.weight.data, stored["next weight"])


def test_a_checkpoint_of_format_1_evaluates_and_resumes(tmp_path, capsys):
    path = shutil.copy(FIXTURES / "checkpoint-1.ckpt", tmp_path / "last.ckpt")
    assert main(["evaluate", str(path)]) == 0
    assert json.loads(capsys.readouterr().out)["test_accuracy"] == pytest.approx(0.747, abs=0.01)

    (tmp_path / "config.yaml").write_text(torch.load(path, weights_only=True)[CONFIG_KEY])
    assert main(["train", "--resume", "--out", str(tmp_path), "--trainer.max_epochs=3"]) == 0
    assert torch.load(path, weights_only=True)["global_step"] == 3 * 81
