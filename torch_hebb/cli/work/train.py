"""The work of the ``train`` command."""

import itertools
import json
import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

from pytorch_lightning.plugins import CheckpointIO

from torch_hebb import _files
from torch_hebb.cli.console import unescaped_stdout
from torch_hebb.cli.work.checkpoints import (
    AtomicCheckpointIO,
    LastCheckpoint,
    RestoredRules,
    write_text,
)
from torch_hebb.cli.work.evaluate import run_test
from torch_hebb.cli.work.recipe import Recipe, config_text, listed


def train(settings: Sequence[str], out: Path | None, *, resume: bool) -> None:
    """Fit and test, and leave the config, events, ``last.ckpt`` and ``metrics.json`` in ``out``."""
    given, numbered = out, (Path("runs", str(n)) for n in itertools.count(1))
    out = given or next(path for path in numbered if not path.exists())
    last = LastCheckpoint(out / "last.ckpt")
    recipe = Recipe(settings, [last, RestoredRules()] if resume else [last], out)
    trainer, model, data = recipe.trainer, recipe.model, recipe.datamodule
    _check_trainer(recipe)
    # Only the first process writes, so the folder that any other has in mind is of no account.
    if trainer.is_global_zero and given is None:
        try:
            out.mkdir(parents=True)
        except FileExistsError:
            if not out.exists():
                raise
            return train(settings, None, resume=resume)  # another run has just taken the number
    elif trainer.is_global_zero and not resume:
        if last.path.exists():
            raise FileExistsError(
                f"{out} already holds a run; choose another --out, or add --resume"
            )
        _files.refuse_overwrite(out)
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    last.settings = recipe.settings

    try:
        with last.restoring_ctrl_c(), unescaped_stdout():
            trainer.fit(model, datamodule=data, ckpt_path=last.path if resume else None)
    except Exception:
        if trainer.is_global_zero and given is None and not any(out.iterdir()):
            out.rmdir()
        raise
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    if not trainer.strategy.broadcast(last.path.exists()):  # no epoch ran
        trainer.save_checkpoint(last.path, weights_only=False)
    with unescaped_stdout():
        metrics |= run_test(trainer, model, data)
    if trainer.is_global_zero:
        write_text(out / "config.yaml", config_text(last.settings, model))
        write_text(out / "metrics.json", json.dumps(metrics, indent=2) + "\n")
        print(*(f"{name}: {value:.4g}" for name, value in metrics.items()), sep="\n")
        see = (
            f" See it with: tensorboard --logdir {shlex.quote(str(out))}" if trainer.loggers else ""
        )
        print(f"The run is in {out}.{see}")
    return None


def _check_trainer(recipe: Recipe) -> None:
    started, used = int(os.environ.get("WORLD_SIZE") or 1), recipe.trainer.world_size
    if started > used and "TORCHELASTIC_RUN_ID" in os.environ:
        raise ValueError(
            f"torchrun started {started} processes, but the Trainer is set for {used}; give "
            "--trainer.devices the processes of one machine, and --trainer.num_nodes the machines"
        )
    plugins = recipe.config_init["trainer"]["plugins"]
    if any(isinstance(each, CheckpointIO) for each in listed(plugins)):
        warnings.warn("a CheckpointIO has no effect, as train has its own", stacklevel=2)
