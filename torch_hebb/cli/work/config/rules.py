"""The rules in a run's config: those of the built network, and not its constructors' defaults."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeVar

import yaml
from jsonargparse import Namespace
from torch import nn

import torch_hebb as th
from torch_hebb.cli.work.config.merging import LAYERS
from torch_hebb.nn.linear import REWARD_RULE
from torch_hebb.rules.description import describe

SLOTS = ("hebbian", "anti_hebbian")
Kind = TypeVar("Kind")


def config_text(config: dict[str, Any], model: nn.Module) -> str:
    """Return the YAML of a config that names the rules in use. A wrapper's stands only once."""
    config, network = deepcopy(config), getattr(model, "network", None)
    if isinstance(network, nn.Module):
        arguments, wrappers = config["model"].get("init_args", {}), _of(network, th.CreditScheme)
        pairs = [(each, layer) for each in wrappers for layer in _of(each, th.PlasticLayer)]
        following = {own for each, own in pairs if each.rules_of(own).hebbian != own.hebbian}
        for key in LAYERS:
            _note(arguments.get(key), network, following)
        if isinstance(credit := arguments.get("credit"), dict):
            for module in wrappers:
                _note_wrapper(credit.get("init_args", {}), module)
        elif isinstance(output := getattr(network, "output", None), th.PlasticLayer):
            _note(config["model"], output, following)  # an ImageLearner takes its output's rules
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def refuse_unused_rule(model: nn.Module) -> None:
    """Refuse a wrapper that has been given a rule, if each of its layers names another."""
    for wrapper in _of(model, th.CreditScheme):
        rules = [wrapper.rules_of(layer).hebbian for layer in _of(wrapper, th.PlasticLayer)]
        derived = _of(wrapper, th.DilutedRNN)
        if not (derived or wrapper.rule in (th.rules.NormalizedThreeFactor(), *rules)):
            raise ValueError(
                f"no layer uses the wrapper's {wrapper.rule}, as each has a rule of its own; "
                "change or remove their `hebbian` too, or leave the wrapper's rule out"
            )


def _of(module: nn.Module, kind: type[Kind]) -> list[Kind]:
    return [each for each in module.modules() if isinstance(each, kind)]


def _note(settings: Any, module: nn.Module, following: set[th.PlasticLayer]) -> None:
    if not isinstance(settings, dict):
        return
    if "class_path" not in settings:
        for name, child in module.named_children():
            _note(settings.get(name), child, following)
        return
    arguments = settings.get("init_args", {})
    if "network" in arguments and not isinstance(module, th.PlasticLayer):
        _note_wrapper(arguments, module)
        _note(arguments["network"], module, following)
    elif set(SLOTS) <= set(arguments):
        layers = _of(module, th.PlasticLayer)
        pairs = [[getattr(layer, slot) for slot in SLOTS] for layer in layers]
        if following.intersection(layers):
            if arguments["hebbian"] == _settings(REWARD_RULE, None):  # or other parts use it
                del arguments["hebbian"], arguments["anti_hebbian"]
        elif pairs and all(pair == pairs[0] for pair in pairs):
            for slot, rule in zip(SLOTS, pairs[0], strict=True):
                arguments[slot] = _settings(rule, arguments[slot])


def _note_wrapper(arguments: dict[str, Any], module: nn.Module) -> None:
    if "rule" in arguments and isinstance(module, th.CreditScheme):
        arguments["rule"] = _settings(module.rule, arguments["rule"])


def _settings(rule: th.rules.Rule | None, given: Any) -> Any:
    """Return the settings of one of our rules. Only the config can have named another."""
    try:
        return _spelt_out(describe(rule))
    except KeyError:
        return given


def _spelt_out(value: Any) -> Any:
    """Return a description as a config has it. One of a user's own class raises a KeyError."""
    if isinstance(value, list):
        return [_spelt_out(item) for item in value]
    if not isinstance(value, dict):
        return value
    if getattr(getattr(th.rules, name := value["name"], None), "__module__", "") != value["module"]:
        raise KeyError(name)
    arguments = {key: _spelt_out(item) for key, item in value["arguments"].items()}
    return {"class_path": f"torch_hebb.rules.{name}", "init_args": arguments}


@contextmanager
def following_the_wrapper(config: Namespace) -> Iterator[None]:
    """If the block changes the wrapper's rule, release the layers that spell the former one out."""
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
