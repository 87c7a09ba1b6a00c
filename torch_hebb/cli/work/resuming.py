"""The settings of a resumed run that its checkpoint would silently put back."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pytorch_lightning as pl

from torch_hebb import PlasticLayer
from torch_hebb.cli.work import stored_config
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.learning.credit import CreditScheme

RULES = {"hebbian", "anti_hebbian", "rule", "rate", "critic_rate"}
"""The arguments that choose a rule. A change of one takes effect from the checkpoint on."""

SETTLED = {"dilution", "scheduler", "seed", "split_seed", "val_share", "test_share", "by"}
"""The arguments whose effect is a part of the checkpoint. A change of one is refused."""


class ChangedSettings(pl.Callback):
    """Applies or refuses what the user has changed, by an override or in ``config.yaml``."""

    def __init__(self) -> None:
        self._new_rules = False
        self._given: dict[str, tuple[Any, Any]] = {}
        self._written: Any = None

    def compare(self, written: Any, parsed: dict[str, Any], overridden: dict[str, Any]) -> None:
        """Take ``config.yaml`` as it is written, as it is parsed, and with the overrides."""
        self._written = written
        self._note_changes(parsed, overridden)

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        stored = None
        with suppress(ValueError):  # it is a Trainer's own checkpoint, or past the limits
            stored = stored_config.parse(checkpoint.get(CONFIG_KEY))
        if stored is not None:
            self._note_changes(stored, self._written)

    def _note_changes(self, before: dict[str, Any], after: dict[str, Any]) -> None:
        sections = [(name, before.get(name), after.get(name)) for name in ("model", "data")]
        changed = [keys for name, old, new in sections for keys in _changes(old, new, (name,))]
        if before.get("seed_everything") != after.get("seed_everything"):
            changed.append(("seed_everything",))
        for keys in changed:
            if keys[-1] in RULES:
                self._new_rules = True
            else:
                raise ValueError(
                    f"the checkpoint has settled {'.'.join(keys)}, so a resumed run cannot change "
                    "it; leave it as it was, or start a new run"
                )

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        if stage == "fit":  # only by the time of the hook has a model built all of its layers
            self._hook = pl_module.register_load_state_dict_pre_hook(self._note_rules)

    def _note_rules(self, model: pl.LightningModule, *_: Any) -> None:
        self._given = {name: (layer.hebbian, layer.anti_hebbian) for name, layer in _layers(model)}

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._hook.remove()
        for name, layer in _layers(pl_module):
            restored = layer.hebbian, layer.anti_hebbian
            if self._new_rules and self._given.get(name, restored) != restored:
                layer.hebbian, layer.anti_hebbian = self._given[name]
        for module in pl_module.modules() if self._new_rules else ():
            if isinstance(module, CreditScheme):
                module.rule = module.rule  # which takes the place of the checkpoint's


def _changes(old: Any, new: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield the keys of each argument of our own classes that is watched and has changed."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return
    ours = str(new.get("class_path")).startswith("torch_hebb.")
    old, new = (each.get("init_args", each) or {} for each in (old, new))
    for name in {**old, **new}:
        if ours and name in RULES | SETTLED and old.get(name) != new.get(name):
            yield *keys, name
        else:
            yield from _changes(old.get(name), new.get(name), (*keys, name))


def _layers(model: pl.LightningModule) -> list[tuple[str, PlasticLayer]]:
    return [(name, each) for name, each in model.named_modules() if isinstance(each, PlasticLayer)]
