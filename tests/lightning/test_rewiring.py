import os
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hebb as th
from tests.lightning import rewiring_processes
from torch_hebb.lightning import RewardLearner, RewiringCallback, rewiring

CUES, WANTED = torch.eye(8), torch.arange(8) % 4


def loader(repeats=1):
    return DataLoader(TensorDataset(CUES.repeat(repeats, 1), WANTED.repeat(repeats)), 8)


def learner(**options):
    return RewardLearner(th.DilutedLinear(8, 4, activation=th.KWinners(1), seed=0, **options))


@pytest.mark.parametrize(
    ("options", "fractions"),
    [
        ({"until": 0.8}, [0.4 * 0.8536, 0.2, 0.4 * 0.1464, 0]),
        ({"until": 5, "schedule": "constant"}, [0.4, 0.4]),
        ({"until": 4, "schedule": lambda progress: progress}, [0.2, 0.4]),
    ],
)
def test_the_schedule_counts_optimizer_steps(trainer, monkeypatch, options, fractions):
    seen = []
    monkeypatch.setattr(rewiring, "rewire", lambda _, fraction, **__: seen.append(fraction))
    callbacks = [RewiringCallback(0.4, every=2, **options)]
    run = trainer(max_epochs=1, accumulate_grad_batches=2, callbacks=callbacks)
    run.fit(learner(dilution=0.5), loader(20), loader())
    assert seen == pytest.approx(fractions, abs=1e-4)


def test_a_run_of_unknown_length_needs_a_last_step(trainer):
    with pytest.raises(ValueError, match="no known length"):
        trainer(max_epochs=-1, callbacks=[RewiringCallback()]).fit(
            learner(dilution=0.5), loader(), loader()
        )


def test_a_run_that_is_too_short_for_any_rewiring_is_refused(trainer):
    run = trainer(max_epochs=3, callbacks=[RewiringCallback()])
    with pytest.raises(ValueError, match="lower every"):
        run.fit(learner(dilution=0.5), loader(), loader())


def test_two_processes_rewire_as_one_does_and_resume(tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, "-m", rewiring_processes.__name__, tmp_path]
    root = Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | loopback, check=True, timeout=400)
    alone = rewiring_processes.train(tmp_path, 1, seed=0, epochs=3).model.state_dict()
    assert not torch.equal(alone["network.0.mask"], rewiring_processes.network(0)[0].mask)
    for rank in (0, 1):
        unbroken, resumed = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(unbroken, alone, rtol=0, atol=1e-5)
        torch.testing.assert_close(resumed, unbroken, rtol=0, atol=0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("lottery", [False, True])
def test_model_pruning_changes_the_mask_and_learning_goes_on(trainer, tmp_path, sparse, lottery):
    hidden = th.DilutedLinear(8, 64, activation=nn.ReLU(), sparse=sparse, seed=0)
    output = th.DilutedLinear(64, 4, activation=th.Choice(), seed=1)
    module = RewardLearner(th.Feedback(nn.Sequential(hidden, output)))
    pruning = pl.callbacks.ModelPruning(
        "l1_unstructured",
        [(hidden, "weight")],
        amount=lambda epoch: 0.5 if epoch == 0 else 0,
        use_lottery_ticket_hypothesis=lottery,
    )
    run = trainer(max_epochs=3, callbacks=[pruning])
    run.fit(module, loader(30), loader())
    assert hidden.mask.to_dense().sum() == 256
    assert torch.equal(module.eval()(CUES).argmax(1), WANTED)
    run.save_checkpoint(tmp_path / "pruned.ckpt")
    module.load_state_dict(torch.load(tmp_path / "pruned.ckpt")["state_dict"])
