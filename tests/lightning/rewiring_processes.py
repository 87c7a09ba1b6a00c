"""Rewires under DDP, straight through and resumed, and saves what each process ends with."""

import os
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch import nn

import torch_hebb as th
from tests.lightning.two_processes import Blobs
from torch_hebb.lightning import RewardLearner, RewiringCallback


def network(seed):
    options = {"excitatory": 0.75, "seed": seed}
    # DDP needs as many sparse synapses in each process, though they may be different ones.
    mask = th.functional.fixed_in_degree_mask((3, 30), 12, seed=seed)
    return nn.Sequential(
        th.DilutedLinear(
            12, 30, dilution=0.6, activation=nn.Tanh(), hebbian=th.rules.Oja(0.01), **options
        ),
        th.DilutedLinear(30, 3, mask=mask, activation=th.KWinners(1), sparse=True, **options),
    )


def train(folder, processes, seed, epochs, resume=None):
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=processes,
        strategy="ddp" if processes > 1 else "auto",
        max_epochs=epochs,
        callbacks=[RewiringCallback(0.2, every=2, until=12)],
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    learner = RewardLearner(network(seed), update_size=16 // processes)
    trainer.fit(learner, datamodule=Blobs(16 // processes, seed), ckpt_path=resume)
    return trainer


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ.get("LOCAL_RANK", "0"))
    unbroken = train(folder, 2, seed=rank, epochs=3)
    train(folder, 2, seed=rank, epochs=1).save_checkpoint(folder / "first.ckpt")
    resumed = train(folder, 2, seed=9, epochs=3, resume=folder / "first.ckpt")
    states = [each.lightning_module.state_dict() for each in (unbroken, resumed)]
    torch.save(states, folder / f"{rank}.pt")
    torch.distributed.barrier()
