"""Trains under stock DDP, straight through and resumed, and saves what each process ends with."""

import os
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

import torch_hebb as th
from tests.habituating import Habituating
from torch_hebb.lightning import RewardLearner
from torch_hebb.lightning.tensors import TensorSplits


class Ordered(Habituating):
    ordered = True


class Blobs(TensorSplits):
    def load(self):
        # With batches of 16, the last holds one sample, so the second process gets none.
        x = torch.randn(49, 12, generator=torch.Generator().manual_seed(0))
        return dict.fromkeys(["train", "val"], (x, x[:, :3].argmax(1)))


def train(folder, processes, seed, epochs, rule=Habituating, resume=None):
    network = {
        "hidden": th.DilutedLinear(
            12, 30, dilution=0.5, hebbian=rule(), reduction="mean", seed=seed
        ),
        "output": th.DilutedLinear(
            30, 3, activation=th.KWinners(1), noise=0.1, sparse=True, seed=seed
        ),
    }
    learner = RewardLearner(network, update_size=6 // processes)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=processes,
        strategy="ddp" if processes > 1 else "auto",
        max_epochs=epochs,
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(learner, datamodule=Blobs(16 // processes, seed), ckpt_path=resume)
    return trainer, {
        "state": learner.state_dict(),
        "accuracy": trainer.callback_metrics["val_accuracy"],
    }


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ.get("LOCAL_RANK", "0"))
    # The second process starts from other masks, weights and shuffles, and must adopt the first's.
    results = {"unbroken": train(folder, 2, seed=rank, epochs=3)[1]}
    train(folder, 2, seed=rank, epochs=1)[0].save_checkpoint(folder / "first.ckpt")
    results["resumed"] = train(folder, 2, seed=9, epochs=3, resume=folder / "first.ckpt")[1]
    try:
        train(folder, 2, seed=0, epochs=1, rule=Ordered)
    except RuntimeError as error:
        results["refusal"] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    torch.distributed.barrier()
