"""The rules in a run's config: those of the built network, and not its constructors' defaults."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

from jsonargparse import Namespace
from torch import nn

import torch_hebb as th
from torch_hebb.cli.work.config.merging import LAYERS
from torch_hebb.rules.description import describe

SLOTS = ("hebbian", "anti_hebbian")


def with_rules_in_use(config: dict[str, Any], model: nn.Module) -> dict[str, Any]:
    """Return a config in which each layer, and each wrapper, names the rules that it has now."""
    config, network = deepcopy(config), getattr(model, "network", None)
    if isinstance(network, nn.Module):
        arguments = config["model"].get("init_args", {})
        for key in LAYERS:
            _note(arguments.get(key), network)
        if isinstance(credit := arguments.get("credit"), dict):
            for module in network.modules():
                _note_wrapper(credit.get("init_args", {}), module)
        elif isinstance(output := getattr(network, "output", None), th.PlasticLayer):
            _note(config["model"], output)  # an ImageLearner takes the rules of its output layer
    return config


def refuse_unused_rule(model: nn.Module) -> None:
    """Refuse a wrapper that has been given a rule, if each of its layers names another."""
    for wrapper in model.modules():
        if not isinstance(wrapper, th.CreditScheme):
            continue
        inside = list(wrapper.modules())
        rules = [wrapper.rules_of(k).hebbian for k in inside if isinstance(k, th.PlasticLayer)]
        derived = any(isinstance(each, th.DilutedRNN) for each in inside)
        if not (derived or wrapper.rule in (th.rules.NormalizedThreeFactor(), *rules)):
            raise ValueError(
                f"no layer uses the wrapper's {wrapper.rule}, as each has a rule of its own; "
                "change or remove their `hebbian` too, or leave the wrapper's rule out"
            )


def _note(settings: Any, module: nn.Module) -> None:
    if not isinstance(settings, dict):
        return
    if "class_path" not in settings:
        for name, child in module.named_children():
            _note(settings.get(name), child)
        return
    arguments = settings.get("init_args", {})
    if "network" in arguments and not isinstance(module, th.PlasticLayer):
        _note_wrapper(arguments, module)
        _note(arguments["network"], module)
    elif set(SLOTS) <= set(arguments):
        layers = [each for each in module.modules() if isinstance(each, th.PlasticLayer)]
        pairs = [[getattr(layer, slot) for slot in SLOTS] for layer in layers]
        if any(pair != pairs[0] for pair in pairs):
            # Each part of a recurrent layer derives a rule of its own from the wrapper's.
            for slot in SLOTS:
                if _is_default(arguments[slot]):
                    del arguments[slot]
        elif pairs:
            for slot, rule in zip(SLOTS, pairs[0], strict=True):
                arguments[slot] = _settings(rule, arguments[slot])


def _note_wrapper(arguments: dict[str, Any], module: nn.Module) -> None:
    if "rule" in arguments and isinstance(module, th.CreditScheme):
        arguments["rule"] = _settings(module.rule, arguments["rule"])


def _is_default(settings: Any) -> bool:
    defaults = [each.default for each in inspect.signature(th.DilutedRNN).parameters.values()]
    return settings in [_settings(d, None) for d in defaults if isinstance(d, th.rules.Rule)]


def _settings(rule: th.rules.Rule | None, given: Any) -> Any:
    """Return the settings of one of our rules. Only the config can have named another."""
    if rule is None:
        return None
    name, description = type(rule).__name__, describe(rule) or {}
    if getattr(th.rules, name, None) is not type(rule) or "arguments" not in description:
        return given
    return {"class_path": f"torch_hebb.rules.{name}", "init_args": description["arguments"]}


@contextmanager
def following_the_wrapper(config: Namespace) -> Iterator[None]:
    """If the block changes the wrapper's rule, release the layers that had been written with it."""
    rule = deepcopy(config.get("model.init_args.credit.init_args.rule"))
    yield
    if rule is None or rule == config.get("model.init_args.credit.init_args.rule"):
        return
    for key in LAYERS:
        layers = config.get(f"model.init_args.{key}")
        for layer in layers.values() if isinstance(layers, dict) else [layers]:
            if isinstance(layer, Namespace) and layer.get("init_args.hebbian") == rule:
                for slot in SLOTS:
                    layer["init_args"].pop(slot, None)
