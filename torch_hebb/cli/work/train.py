"""The work of the ``train`` command."""

import itertools
import json
import os
from collections.abc import Sequence
from pathlib import Path

from pytorch_lightning.loggers import TensorBoardLogger

from torch_hebb import _files
from torch_hebb.cli.work.checkpoints import AtomicCheckpointIO, LastCheckpoint
from torch_hebb.cli.work.evaluate import run_test
from torch_hebb.cli.work.recipe import Recipe

OUT_VARIABLE = "TORCH_HEBB_RUN"
"""Hands the run's folder to the processes that DDP starts, which repeat the command line."""


def train(settings: Sequence[str], out: Path | None, *, resume: bool) -> None:
    """Fit and test, and leave the config, events, ``last.ckpt`` and ``metrics.json`` in ``out``."""
    if int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0):
        out = out or Path(os.environ[OUT_VARIABLE])
    elif out is None:
        out = next(path for n in itertools.count(1) if not (path := Path("runs", str(n))).exists())
    elif not resume:
        if (out / "last.ckpt").exists():
            raise FileExistsError(
                f"{out} already holds a run; choose another --out, or add --resume"
            )
        _files.refuse_overwrite(out)
    os.environ[OUT_VARIABLE] = str(out)

    last = LastCheckpoint(out / "last.ckpt")
    logger = TensorBoardLogger(out, name="", version="", default_hp_metric=False)
    recipe = Recipe(settings, [last], logger=logger, default_root_dir=out)
    trainer, model, data = recipe.trainer, recipe.model, recipe.datamodule
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    last.config = recipe.text
    if trainer.is_global_zero and not resume:
        _write(out / "config.yaml", last.config)

    with last.restoring_ctrl_c():
        trainer.fit(model, datamodule=data, ckpt_path=last.path if resume else None)
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    if not last.path.exists():  # no epoch ran
        trainer.save_checkpoint(last.path, weights_only=False)
    metrics |= run_test(trainer, model, data)
    if trainer.is_global_zero:
        _write(out / "config.yaml", last.config)
        _write(out / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        print(*(f"{name}: {value:.4g}" for name, value in metrics.items()), sep="\n")
        print(f"The run is in {out}. See it with: tensorboard --logdir {out}")


def _write(path: Path, text: str) -> None:
    with _files.atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
