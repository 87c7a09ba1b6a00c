"""Layers and credit schemes of earlier formats, as entries of a state dict and as pickles."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._stored import FORMAT_VERSION, Data, headers, migrate

REWARD = "EnergySaving", {"rate": 0.3, "margin": 1.0, "rectify": True}
PUNISHMENT = "AntiHebbian", {"rate": 0.4, "activity": None}
"""The default rules. Up to format 3, a layer that had their values counted as left with them."""

RULE_STATES = "hebbian", "anti_hebbian", "normalizer"


def upgrade_entries(state_dict: Data, prefix: str) -> None:
    """Bring a layer's entries in torch's working copy of a state dict to today's format."""
    version = headers.version_of(state_dict, prefix)
    if version is not None and prefix + "weight_orig" in state_dict:
        version = 1  # which saved a pruned layer as torch does
    if version == FORMAT_VERSION:
        return
    keys = [key for key in state_dict if key.startswith(prefix)]
    entries = {key.removeprefix(prefix): state_dict[key] for key in keys}
    if version is not None:
        entries[headers.KEY] = headers.unpack(entries[headers.KEY])
    entries = migrate("layer state", entries, version)
    if version is not None:
        entries[headers.KEY] = headers.pack(entries[headers.KEY] | {"format": FORMAT_VERSION})
    for key in keys:
        del state_dict[key]
    state_dict.update({prefix + name: value for name, value in entries.items()})


def merge_pruning(entries: Data) -> Data:
    """Turn torch's ``weight_orig`` and ``weight_mask`` into the weights and the wiring."""
    weight, kept = entries.get("weight_orig"), entries.get("weight_mask")
    if not (isinstance(weight, Tensor) and isinstance(kept, Tensor) and weight.shape == kept.shape):
        return entries
    merged = {name: each for name, each in entries.items() if not name.startswith("weight_")}
    for name in ("mask", "plastic"):
        if isinstance(flags := merged.get(name), Tensor) and flags.shape == kept.shape:
            merged[name] = flags.logical_and(kept)
    return merged | {"weight": weight.where(kept != 0, 0)}


def leave_unsaturated(entries: Data) -> Data:
    """Let a normalized rule go on without the saturation that format 3 brought."""
    return _with_argument(entries, "NormalizedThreeFactor", saturation=None)


def name_transforms(entries: Data) -> Data:
    """Mark the default rules, and give the running means to the transform that has them."""
    if [_described(entries, slot) for slot in RULE_STATES[:2]] == [REWARD, PUNISHMENT]:
        entries = _with_argument(entries, REWARD[0], default=True)
    renamed = {}
    for entry, value in entries.items():
        head, _, name = entry.partition(".")
        if head == "normalizer_traces":
            entry = (
                f"target_traces.{name}"
                if _is_of_target(name)
                else f"hebbian_traces.Normalize.{name}"
            )
        renamed[entry] = value
    return renamed


def to_format_4(entries: Data) -> Data:
    """Name the transforms, and let recursive least squares keep a square root of its matrix."""
    entries = name_transforms(entries)
    for slot in RULE_STATES[:2]:
        prefix = f"{slot}_traces."
        if _described(entries, slot)[0] == "RecursiveLeastSquares":
            entries = _with_root(entries, prefix)
    return entries


def _with_root(state: Data, prefix: str = "") -> Data:
    state = dict(state)
    if not isinstance(inverse := state.pop(prefix + "inverse", None), Tensor):
        return state
    inputs = state.get(prefix + "inputs", inverse.new_ones(1, inverse.shape[1])).bool().cpu()
    roots = inverse.cpu().double().clone()
    for own, rows in zip(inputs, roots.split(inputs.sum(1).tolist()), strict=True):
        values, vectors = torch.linalg.eigh(rows[:, own])
        rows[:, own] = vectors * values.abs().sqrt()  # rounding may have left some below zero
    return state | {prefix + "root": roots.to(inverse)}


def _is_of_target(name: str) -> bool:
    return name.startswith("target_")


def _described(entries: Data, slot: str) -> tuple[Any, Any]:
    try:
        rule = entries[headers.KEY]["rules"][slot]
        return rule["name"], rule["arguments"]
    except (KeyError, TypeError):  # no rule, or a damaged header, which the layer will name
        return None, None


def _with_argument(entries: Data, rule: str, **argument: Any) -> Data:
    for slot in RULE_STATES[:2]:
        name, arguments = _described(entries, slot)
        if name == rule and isinstance(arguments, dict):
            header = entries[headers.KEY]
            described = header["rules"][slot] | {"arguments": argument | arguments}
            entries = entries | {
                headers.KEY: header | {"rules": header["rules"] | {slot: described}}
            }
    return entries


def pickled_layer(layer: Data) -> Data:
    """Take a layer's state out of its submodules, and drop the pass that waited for its reward."""
    gone = "last_batch", "last_record", "demand", "borrows", "fixed_feedback", "_window"
    optional = "feedback", "excitatory", "lower_bound", "upper_bound"
    layer = {name: value for name, value in layer.items() if name not in (*gone, *optional)}
    buffers = {name: each for name, each in layer["_buffers"].items() if each is not None}
    layer |= {name: buffers.pop(name) for name in ("row_pointers", "columns") if name in buffers}
    modules, states = dict(layer["_modules"]), dict[str, Data]()
    for slot in RULE_STATES:
        if (kept := modules.pop(f"{slot}_traces", None)) is None:
            continue
        for name, values in getattr(kept, "_store", kept)._buffers.items():
            key = "target" if _is_of_target(name) else "hebbian.Normalize"
            states.setdefault(key if slot == "normalizer" else slot, {})[name] = values
        if type(layer.get(slot)).__name__ == "RecursiveLeastSquares" and slot in states:
            states[slot] = _with_root(states[slot])

    if "weight_orig" in layer["_parameters"] and layer.pop("weight", None) is not None:
        weight = layer["_parameters"]["weight_orig"]
        merged = merge_pruning(buffers | {"weight_orig": weight.detach()})
        weight.data = merged.pop("weight")
        layer["_parameters"], buffers = layer["_parameters"] | {"weight": weight}, buffers | merged
    if [_values_of(layer[slot]) for slot in RULE_STATES[:2]] == [REWARD, PUNISHMENT]:
        layer["hebbian"] = replace(layer["hebbian"], default=True)
    if (blueprint := layer["_unbuilt"]) is not None:
        names = "wiring", "threshold", "active_inputs", "random_state", "bounds", "excitatory"
        given = dict(zip(names, (*blueprint.arguments, layer["bounds"], None), strict=False))
        layer["_unbuilt"] = given | {"wiring": vars(given["wiring"])}
    shape, vacancies = layer["shape"], layer.get("vacancies")
    vacancies = {"diagonal": shape[0] != shape[1]} if vacancies is None else vars(vacancies)
    vacancies = {k: v for k, v in vacancies.items() if k in ("diagonal", "recount", "closed")}
    new = {"_buffers": buffers, "_modules": modules, "states": states, "vacancies": vacancies}
    return {"time_dim": None, "_transforms": {}} | layer | new


def _values_of(rule: object) -> tuple[str, Data]:
    return type(rule).__name__, getattr(rule, "__dict__", {})


def pickled_recurrent(rnn: Data) -> Data:
    """Gather where a recurrent layer stood, and drop the pass that waited for its reward."""
    gone = "last_run", "last_record", "_ended", "_link", "_began_at_set_state"
    rnn = {name: value for name, value in rnn.items() if name not in gone}
    state = rnn.pop("_state")
    was_set = rnn.pop("_state_was_set", False)
    aside = rnn.pop("_aside", None)
    activation = rnn["_modules"]["recurrent"].activation

    def with_rates(potentials: Tensor | None) -> Tensor | None:
        if potentials is None:
            return None
        return torch.stack([potentials, activation(potentials.clone())], 1).detach()

    aside = aside and (with_rates(aside.arguments[0]), aside.arguments[1])
    stood = {"state": with_rates(state), "was_set": was_set, "aside": aside}
    return rnn | {"continuity": stood}


def pickled_scheme(scheme: Data) -> Data:
    """Take back the rule that a scheme had put in the place of its layers' default rules.

    The layers were unpickled before their scheme, so this is the one step that changes an object.
    """
    rules, restored = import_module("torch_hebb.rules"), {}
    for layer in nn.ModuleList(scheme["_modules"].values()).modules():
        if any([vars(layer).pop(flag, False) for flag in ("inherits_rule", "wrapped")]):  # noqa: C419
            restored[layer] = layer.hebbian
            layer.hebbian = rules.EnergySaving(**REWARD[1], default=True)
            layer.anti_hebbian = rules.AntiHebbian(**PUNISHMENT[1])
    gone = "tape", "_route", "last_batch", "_shifts", "has_altering_hooks"
    return {name: value for name, value in scheme.items() if name not in gone} | {
        "_restored": restored
    }


def take_buffers_aside(module: Data) -> Data:
    """Move the buffers of traces into a module that is no child."""
    store = module.get("_store") or nn.Module()
    for name, values in module["_buffers"].items():
        store.register_buffer(name, values)
    return module | {"_store": store, "_buffers": {}}
