"""The settings of a resumed run that its checkpoint would silently put back."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from torch_hebb import CreditScheme, PlasticLayer
from torch_hebb.cli.work import stored_config
from torch_hebb.cli.work.config.source import read_config
from torch_hebb.cli.work.recipe import Recipe

RULES = {"hebbian", "anti_hebbian", "rule", "rate", "critic_rate"}
"""The arguments that choose a rule. A change of one takes effect from the checkpoint on."""

SETTLED = {"dilution", "scheduler", "seed", "split_seed", "val_share", "test_share", "by"}
"""The arguments whose effect is a part of the checkpoint. A change of one is refused."""


def has_new_rules(stored: object, config: Path, recipe: Recipe) -> bool:
    """Compare the config in a checkpoint with the file, and that with its overrides."""
    alone = recipe.parser.parse_settings([f"--config={config}"])
    pairs = [(recipe.parser.plain(alone), recipe.settings)]
    with suppress(ValueError):  # it is a Trainer's own checkpoint, or past the limits
        pairs.append((stored_config.parse(stored), read_config(str(config)).settings))
    changed = [keys for old, new in pairs for keys in _changes(old, new, ())]
    if settled := [keys for keys in changed if keys[-1] not in RULES]:
        raise ValueError(
            f"the checkpoint has settled {'.'.join(settled[0])}, so a resumed run cannot change "
            "it; leave it as it was, or start a new run"
        )
    return bool(changed)


class NewRules(pl.Callback):
    """Gives the layers the rules of the config again, if those have ``changed``."""

    changed = False

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if stage == "fit":  # only by the time of the hook has a model built all of its layers
            self._hook = pl_module.register_load_state_dict_pre_hook(self._note_rules)

    def _note_rules(self, model: pl.LightningModule, *_: Any) -> None:
        layers = (each for each in model.named_modules() if isinstance(each[1], PlasticLayer))
        self._given = {name: (layer.hebbian, layer.anti_hebbian) for name, layer in layers}

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._hook.remove()
        for name, module in reversed([*pl_module.named_modules()]) if self.changed else ():
            if isinstance(module, CreditScheme):
                module.rule = module.rule  # which takes the place of the checkpoint's
            elif name in self._given and self._given[name] != (module.hebbian, module.anti_hebbian):
                module.hebbian, module.anti_hebbian = self._given[name]


def _changes(old: Any, new: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield the keys of each argument of our own classes that is watched and has changed."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return
    ours = str(new.get("class_path")).startswith("torch_hebb.")
    old, new = (each.get("init_args", each) or {} for each in (old, new))
    for name in {**old, **new}:
        is_watched = name in RULES | SETTLED if ours else name == "seed_everything"
        if is_watched and old.get(name) != new.get(name):
            yield *keys, name
        elif name != "trainer":
            yield from _changes(old.get(name), new.get(name), (*keys, name))
