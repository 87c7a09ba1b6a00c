"""Compare every credit scheme, the frozen network and backprop on one image recipe.

Each row tunes its rate on validation images and a tuning seed. Finished runs under --out are
reused, so the command can be stopped and started again.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from experiments.images.rows import CONFIGS, DEEP, Config, Edit, read
from experiments.images.tuning import (
    Figures,
    fitted,
    rate_of,
    remembered,
    tuned,
    with_rate,
    with_trainer,
)

RECIPES = {
    "fashion_small": Path(__file__).parent / "images" / "fashion_small.yaml",
    "cifar10": CONFIGS / "cifar10.yaml",
}


def scheme(name: str, **arguments: Any) -> Edit:
    """Return the edit that gives a recipe another scheme, with the rule that it had."""

    def edit(config: Config) -> None:
        model = config["model"]["init_args"]
        earlier = model["credit"]["init_args"] if isinstance(model["credit"], dict) else {}
        model["credit"] = {"class_path": f"torch_hebb.{name}", "init_args": earlier | arguments}

    return edit


ROWS = {
    "mirror": scheme("Feedback", start="mirror"),
    "random": scheme("Feedback", start="random"),
    "fixed": scheme("Feedback", fixed=True),
    "direct": scheme("DirectFeedback"),
    "local-heads": scheme("LocalHeads"),
    "perturbation": scheme("Perturbation"),
    "frozen": DEEP["frozen"],
    "backprop": DEEP["backprop"],
}


class Costs(pl.Callback):
    """Measures the processor time of training, and the most memory that its tensors hold.

    The memory is that of the model's state, and of all that the first steps allocate besides. The
    time is scaled up from the other steps, which the profiler does not slow down.
    """

    PROFILED = 3

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._state = sum(each.nbytes for each in module.state_dict().values())
        self._profiler = torch.autograd.profiler.profile(profile_memory=True).__enter__()

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.global_step == self.PROFILED:
            self._profiler.__exit__(None, None, None)
            events = sorted(self._profiler.kineto_results.events(), key=lambda k: k.start_ns())
            changes = [each.nbytes() for each in events if each.name() == "[memory]"]
            self.megabytes = (self._state + max(itertools.accumulate(changes))) / 1e6
            self._start = time.process_time()

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        steps = trainer.global_step
        self.seconds = (time.process_time() - self._start) * steps / (steps - self.PROFILED)


def tested(config: Config) -> Figures:
    """Train, and return the scores on the test images."""
    recipe = fitted(config)
    return recipe.trainer.test(recipe.model, recipe.datamodule, verbose=False)[0]


def costs(config: Config) -> Figures:
    """Return the time and the memory of a run, as its first epoch shows them."""
    fitted(with_trainer(config, max_epochs=1), found := Costs())
    return {
        "seconds": found.seconds * config["trainer"]["max_epochs"],
        "megabytes": found.megabytes,
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.schemes", description=__doc__)
    parser.add_argument("recipe", nargs="?", choices=list(RECIPES), default="fashion_small")
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--seeds", type=int, default=3, help="the number of runs of each row")
    parser.add_argument("--share", type=float, default=0.5, help="a tuning run's share of a run")
    parser.add_argument("--rate", type=float, help="in the place of each row's tuned rate")
    parser.add_argument("--data", type=Path, help="the folder that holds the data set, or is to")
    parser.add_argument("--folder", type=Path, help="images to use in the place of that")
    parser.add_argument("--out", type=Path, default=Path("runs/schemes"), help="for the scores")
    args = parser.parse_args(arguments)

    print("| Row | Rate | Test accuracy, % | Lowest | Highest | CPU, s | Memory, MB |")
    print("|---|---|---|---|---|---|---|")
    for row in args.rows:
        ROWS[row](config := read(RECIPES[args.recipe]))
        if args.folder is not None:
            config["data"]["class_path"] = "torch_hebb.lightning.ImageFolder"
        if (root := args.folder or args.data) is not None:
            config["data"]["init_args"]["root"] = str(root.resolve())
        if args.rate is None:
            config = tuned(config, args.out / "tuning", share=args.share)
        else:
            config = with_rate(config, args.rate)
        runs = [config | {"seed_everything": seed} for seed in range(args.seeds)]
        scores = [100 * remembered(tested, run, args.out)["test_accuracy"] for run in runs]
        figures = [statistics.mean(scores), min(scores), max(scores)]
        figures += remembered(costs, config, args.out).values()
        cells = [row, f"{rate_of(config):g}", *(f"{figure:.1f}" for figure in figures)]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
