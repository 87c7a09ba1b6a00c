"""The work of the ``train`` command."""

import argparse
import itertools
import os
import shlex
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from pytorch_lightning.plugins import CheckpointIO
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from torch_hebb import _files
from torch_hebb._stored import FORMAT_VERSION, VERSION_KEY
from torch_hebb.cli.work import process
from torch_hebb.cli.work.checkpoints import CONFIG_KEY, AtomicCheckpointIO, LastCheckpoint
from torch_hebb.cli.work.folder import RunFolder
from torch_hebb.cli.work.recipe import Recipe, listed
from torch_hebb.cli.work.recipes import FOLDER, find_recipe
from torch_hebb.cli.work.resuming import NewRules, has_new_rules

DIGITS, AGENT = FOLDER / "digits.yaml", Path(__file__).parents[1] / "agent.yaml"


def run(args: argparse.Namespace) -> None:
    """Train by the recipe, the configs and the overrides, in that order."""
    if args.resume and (args.out is None or not (args.out / "config.yaml").is_file()):
        raise FileNotFoundError(
            "--resume needs --out DIR, where DIR holds the config.yaml and last.ckpt of a run; if "
            "the run stopped before it wrote either, start it again without --resume"
        )
    if args.resume and args.recipe is not None:
        raise ValueError("--resume goes on with the run's own config.yaml; leave out --recipe")
    configs = [args.out / "config.yaml"] if args.resume else []
    configs += ([find_recipe(args.recipe)] if args.recipe else []) + (args.config or [])
    settings = [f"--config={config}" for config in configs or [AGENT if args.env else DIGITS]]
    settings += [f"--model.init_args.env={args.env}"] * bool(args.env) + args.overrides
    if args.seed_everything is not None:
        settings.append(f"--seed_everything={args.seed_everything}")
    try:
        train(settings + ["--print_config"] * args.print_config, args.out, resume=args.resume)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error


def train(settings: Sequence[str], out: Path | None, *, resume: bool) -> None:
    """Fit and test, and leave the config, events, ``last.ckpt`` and ``metrics.json`` in ``out``."""
    numbered = (Path("runs", str(n)) for n in itertools.count(1))
    folder = RunFolder(out or next(path for path in numbered if not os.path.lexists(path)))
    last, rules = LastCheckpoint(folder), NewRules()
    goes_on = resume and folder.checkpoint.exists()  # or else it begins again
    stored = _files.load(folder.checkpoint, "checkpoint") if goes_on else {}
    version, stored_text = stored.get(VERSION_KEY, FORMAT_VERSION), stored.get(CONFIG_KEY)
    del stored  # the Trainer loads it again
    recipe = Recipe(settings, [rules, last] if goes_on else [last], folder.path, version)
    trainer, model, data = recipe.trainer, recipe.model, recipe.datamodule
    _check_trainer(recipe)
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    last.settings = recipe.settings
    if goes_on:
        rules.changed = has_new_rules(stored_text, folder.config, recipe)

    # Only the first process writes, so the folder that any other has in mind is of no account.
    if trainer.is_global_zero and out is None:
        folder.path.parent.mkdir(exist_ok=True)
        try:
            folder.path.mkdir()
        except FileExistsError:
            return train(settings, None, resume=resume)  # another run has just taken the number
    with folder.held(resume=resume, new=out is None) if trainer.is_global_zero else nullcontext():
        with process.running():
            trainer.fit(model, datamodule=data, ckpt_path=folder.checkpoint if goes_on else None)
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not trainer.strategy.broadcast(folder.checkpoint.exists()):  # no epoch ran
            last.save(trainer)
        metrics |= process.run_test(trainer, model, data)
        if trainer.is_global_zero:
            metrics = folder.add_metrics(metrics)
            print(*(f"{name}: {value:.4g}" for name, value in metrics.items()), sep="\n")
            see = f" See it with: tensorboard --logdir {shlex.quote(str(folder.path))}"
            print(f"The run is in {folder.path}.{see if trainer.loggers else ''}")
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
        raise ValueError("train writes its own checkpoints; leave the CheckpointIO out of plugins")
