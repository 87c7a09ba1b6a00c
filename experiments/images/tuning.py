"""A control's own learning rate, found in short runs on validation data."""

import copy
import hashlib
import json
import math
import statistics
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from pytorch_lightning import Callback

from experiments.images.rows import Config
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.rules import NormalizedThreeFactor

Figures = Mapping[str, float]

TUNING_SEED = 1000
"""The first seed of the tuning runs. Those of the reported runs count from 0."""

FACTOR, MOST_STEPS = 3.0, 8
"""The ratio of neighbouring rates, and how far the search may go from its start."""


def tuned(config: Config, cache: Path, *, share: float = 0.25, seeds: int = 1) -> Config:
    """Return a config with the rate that does best on validation data. The test set is not scored.

    Args:
        config: The control. The search starts at its rate.
        cache: A folder for the scores, so that a search that was stopped goes on.
        share: The length of a tuning run, as a share of the config's.
        seeds: The number of runs for each rate.
    """

    def score(rate: float) -> float:
        trial = shortened(with_rate(config, rate), share)
        runs = [trial | {"seed_everything": TUNING_SEED + seed} for seed in range(seeds)]
        accuracy = statistics.mean(remembered(validated, k, cache)["val_accuracy"] for k in runs)
        print(f"rate {rate:g}: validation accuracy {accuracy:.4f}", file=sys.stderr, flush=True)
        return accuracy

    return with_rate(config, best_rate(score, rate_of(config)))


def best_rate(score: Callable[[float], float], start: float) -> float:
    """Climb a ladder of rates until the best has a tried rate on each side that is no better."""
    rates = {k: float(f"{start * FACTOR**k:.2g}") for k in range(-MOST_STEPS, MOST_STEPS + 1)}
    scores = {0: score(rates[0])}
    while True:
        # A tie goes to the lower rate, so a start at which every run diverges is left downward.
        best = max(sorted(scores), key=scores.__getitem__)
        if abs(best) == MOST_STEPS:
            raise SystemExit(f"no best rate lies between {start:g} and {rates[best]:g}")
        if not (untried := [k for k in (best + 1, best - 1) if k not in scores]):
            return rates[best]
        scores[untried[0]] = score(rates[untried[0]])


def rate_of(config: Config) -> float:
    """Return the rate of a config's wrapper, of its reward rule, or of its optimizer."""
    return _holders(copy.deepcopy(config))[0]["rate"]


def with_rate(config: Config, rate: float) -> Config:
    """Return a copy with another rate. That of a punishment rule changes in proportion."""
    first, *others = _holders(config := copy.deepcopy(config))
    for other in others:
        other["rate"] *= rate / first["rate"]
    first["rate"] = rate
    return config


def shortened(config: Config, share: float) -> Config:
    """Return a config that trains for a share of its length, in whole epochs or steps."""
    lengths = {name: config["trainer"].get(name, -1) for name in ("max_epochs", "max_steps")}
    return with_trainer(
        config, **{name: math.ceil(n * share) for name, n in lengths.items() if n > 0}
    )


def with_trainer(config: Config, **settings: object) -> Config:
    """Return a config with other arguments for its Trainer."""
    return config | {"trainer": config["trainer"] | settings}


def recipe_of(config: Config) -> Recipe:
    """Build a config in this process, for a run that writes no file."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "config.yaml").write_text(json.dumps(config), encoding="utf-8")
        arguments = [f"--config={path}"]
        return Recipe(arguments, logger=False, enable_checkpointing=False, limit_val_batches=0)


def fitted(config: Config, *callbacks: Callback) -> Recipe:
    """Train in this process, with no output and no file."""
    recipe = recipe_of(with_trainer(config, callbacks=[], enable_progress_bar=False))
    recipe.trainer.callbacks += callbacks  # type: ignore[attr-defined]
    recipe.trainer.fit(recipe.model, datamodule=recipe.datamodule)
    return recipe


def remembered(measure: Callable[[Config], Figures], config: Config, cache: Path) -> Figures:
    """Return what a function finds for a config. It is kept in a folder, and found only once."""
    digest = hashlib.sha256(json.dumps(config).encode()).hexdigest()[:12]
    if not (record := cache / f"{measure.__name__}-{digest}.json").exists():
        figures = measure(config)
        cache.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps(figures))
    return json.loads(record.read_text())


def validated(config: Config) -> Figures:
    """Train, and return the scores on the validation data."""
    try:
        recipe = fitted(config)
    except FloatingPointError:  # the rate is so high that the weights diverge
        return {"val_accuracy": 0.0}
    recipe.trainer.limit_val_batches = 1.0
    return recipe.trainer.validate(recipe.model, recipe.datamodule, verbose=False)[0]


def _holders(config: Config) -> Sequence[Config]:
    """Return the settings that hold a config's rates, and write a default rate out in them."""
    model = config["model"]["init_args"]
    if "hebbian" in model:
        return model["hebbian"]["init_args"], model["anti_hebbian"]["init_args"]
    if "credit" not in model:
        return (model,)
    if isinstance(model["credit"], str):
        model["credit"] = {"class_path": model["credit"]}
    default = {
        "class_path": "torch_hebb.rules.NormalizedThreeFactor",
        "init_args": asdict(NormalizedThreeFactor()),
    }
    return (model["credit"].setdefault("init_args", {}).setdefault("rule", default)["init_args"],)
