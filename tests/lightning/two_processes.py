"""Trains under stock DDP, straight through and resumed, and saves what each process ends with."""

import os
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import torch_hebb as th
from tests.habituating import Habituating
from tests.lightning import own
from torch_hebb.lightning import RewardLearner
from torch_hebb.lightning.tensors import TensorSplits


class Ordered(Habituating):
    ordered = True


class Blobs(TensorSplits):
    def load(self):
        # With batches of 16, the last holds one sample, so the second process gets none.
        x = torch.randn(49, 12, generator=torch.Generator().manual_seed(0))
        return dict.fromkeys(["train", "val"], (x, x[:, :3].argmax(1)))


def trainer_for(folder, processes, **options):
    return pl.Trainer(
        accelerator="cpu",
        devices=processes,
        strategy="ddp" if processes > 1 else "auto",
        default_root_dir=folder,
        logger=False,
        enable_checkpointing=bool(options.get("callbacks")),
        enable_model_summary=False,
        enable_progress_bar=False,
        **options,
    )


def train(folder, processes, seed, epochs, rule=Habituating, resume=None):
    network = {
        "hidden": th.DilutedLinear(
            12, 30, dilution=0.5, hebbian=rule(), reduction="mean", seed=seed
        ),
        "output": th.DilutedLinear(
            30, 3, dilution=0.2, activation=th.KWinners(1), noise=0.1, sparse=True, seed=seed
        ),
    }
    learner = RewardLearner(network, update_size=6 // processes)
    trainer = trainer_for(folder, processes, max_epochs=epochs)
    trainer.fit(learner, datamodule=Blobs(16 // processes, seed), ckpt_path=resume)
    return trainer, {
        "state": learner.state_dict(),
        "accuracy": trainer.callback_metrics["val_accuracy"],
    }


class Traced(own.Own):
    """Has state of its own in each process: dropout's generator, a baseline and the choice's."""

    def __init__(self):
        super().__init__(own.network(dropout=0.2))
        self.baseline = th.RewardBaseline()

    def training_step(self, batch, index):
        return self.baseline.compare(0.9 * super().training_step(batch, index))


def resumed_amid_accumulated_batches(folder, rank):
    """Return the state of an unbroken run and of a resumed one, on a shuffling DataLoader."""
    states, saving = [], pl.callbacks.ModelCheckpoint(folder / "amid", save_top_k=-1)
    for path in (None, folder / "amid" / "epoch=1-step=3.ckpt"):
        torch.manual_seed(rank if path is None else 9)
        options = {"accumulate_grad_batches": 2, "val_check_interval": 3}
        run = trainer_for(folder, 2, max_epochs=3, callbacks=[] if path else [saving], **options)
        loader = DataLoader(own.samples(32), 4, shuffle=True)
        run.fit(module := Traced(), loader, own.loader(), ckpt_path=path)
        states.append(module.state_dict())
    return states


def tutorial(folder, processes):
    """Return the state of the tutorial's own module after some steps."""
    page, names = Path(__file__).parents[2] / "docs" / "tutorials" / "own-lightning.md", {}
    exec(page.read_text("utf-8").split("```")[1].removeprefix("python"), names)
    torch.manual_seed(0)
    module, data = names["Parity"](), names["Digits"](16 // processes)
    trainer_for(folder, processes, max_epochs=2, limit_train_batches=10).fit(module, data)
    return module.state_dict()


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(os.environ.get("LOCAL_RANK", "0"))
    # The second process starts from other masks, weights and shuffles, and must adopt the first's.
    results = {"unbroken": train(folder, 2, seed=rank, epochs=3)[1]}
    train(folder, 2, seed=rank, epochs=1)[0].save_checkpoint(folder / "first.ckpt")
    results["resumed"] = train(folder, 2, seed=9, epochs=3, resume=folder / "first.ckpt")[1]
    results["amid"] = resumed_amid_accumulated_batches(folder, rank)
    results["tutorial"] = tutorial(folder, 2)
    try:
        train(folder, 2, seed=0, epochs=1, rule=Ordered)
    except RuntimeError as error:
        results["refusal"] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    torch.distributed.barrier()
