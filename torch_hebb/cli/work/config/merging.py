"""Laying new settings over those so far.

The parser merges the arguments of a class, but replaces a mapping, such as a network's layers, as
a whole. So each mapping is completed here with the entries that the new settings leave alone.
"""

import dataclasses
import pydoc
from typing import Any

from jsonargparse import Namespace

from torch_hebb import rules
from torch_hebb.cli.work.config.source import Keys, Source
from torch_hebb.data.messages import note

LAYERS = ("network", "features")
"""The arguments by which learners take named modules."""

_SPEC = {"class_path", "init_args", "dict_kwargs", "prior_init_args", "$schema"}
_DEFAULT_RULES = {"hebbian": rules.EnergySaving, "anti_hebbian": rules.AntiHebbian}


def completed(new: Any, old: Any, source: Source, keys: Keys = ()) -> Any:
    """Return the settings ``new`` in the form that changes no more of ``old`` than they name."""
    if keys and keys[-1] in _DEFAULT_RULES:
        new = _with_own_defaults(new, old, _DEFAULT_RULES[keys[-1]])
    are_populations = keys[-2:] == ("init_args", "populations") and isinstance(new, dict)
    if are_populations and _has_layers(new, None):
        new = [list(pair) for pair in new.items()]  # the parser spoils a mapping among named layers
    if isinstance(new, list):
        return [completed(item, None, source, (*keys, str(n))) for n, item in enumerate(new)]
    if not (isinstance(new, dict) and new):
        return new
    if isinstance(old, list) and old and len(keys) < source.depth:  # it means the last item
        return [*map(_unchanged, old[:-1]), completed(new, old[-1], source, keys)]
    if _SPEC & set(new):
        return _class(new, old, source, keys)
    if keys and keys[-1] in LAYERS and not isinstance(old, Namespace) and _has_layers(new, old):
        return _layers(new, old if isinstance(old, dict) else {}, source, keys)
    inner = _each(new, old, source, keys)
    # The order of stages matters, so only an override of one of them keeps the others.
    if isinstance(old, dict) and (keys[-1] != "stages" or len(keys) < source.depth):
        return {key: _unchanged(value) for key, value in old.items()} | inner
    return inner


def _with_own_defaults(rule: Any, old: Any, default: type) -> Any:
    """Spell out a rule's defaults, or the parser would give it the rate of the one it replaces."""
    spec = {"class_path": rule} if isinstance(rule, str) else rule
    if not (isinstance(spec, dict) and isinstance(given := spec.get("init_args") or {}, dict)):
        return rule
    kind = _rule_named(spec.get("class_path"))
    before = _rule_named(old.get("class_path")) if isinstance(old, Namespace) else default
    if kind is before or not dataclasses.is_dataclass(kind):
        return rule
    defaults = {each.name: each.default for each in dataclasses.fields(kind) if each.init}
    own = {name: value for name, value in defaults.items() if isinstance(value, int | float | None)}
    return spec | {"init_args": own | given}


def _rule_named(path: object) -> Any:
    return getattr(rules, path, None) or pydoc.locate(path) if isinstance(path, str) else None


def _class(new: dict[str, Any], old: Any, source: Source, keys: Keys) -> dict[str, Any]:
    if (stray := next((key for key in new if key not in _SPEC), None)) is not None:
        advice = "the arguments of a class are indented under init_args"
        raise source.error((*keys, stray), f"expected init_args, got {stray!r}; {advice}")
    if not isinstance(path := new.get("class_path", ""), str):
        raise source.error((*keys, "class_path"), f"class_path must name a class, got {path!r:.60}")
    if not isinstance(arguments := new.get("init_args") or {}, dict):
        raise source.error((*keys, "init_args"), "init_args must hold 'name: value' pairs")
    inner = _each(arguments, old, source, (*keys, "init_args"))
    outer = {key: new[key] for key in new if key != "init_args"}
    return outer | {"init_args": inner} if inner or "class_path" not in new else outer


def _layers(new: dict[str, Any], old: dict[str, Any], source: Source, keys: Keys) -> dict[str, Any]:
    """Change the named layers. A list with a new name, or with both ends in full, is the whole."""
    for name, layer in new.items():
        at = (*keys, name)
        if layer is None and source.text(at) == "":
            raise source.error(at, f"the layer {name!r} is empty; describe it, or write null")
        if name not in old and not _names_class(layer):
            others = f", and is none of the layers so far ({', '.join(old)})" if old else ""
            raise source.error(at, f"the layer {name!r} has no class_path{others}")
    names, left_out = {**old, **new}, [name for name in old if name not in new]
    in_full = all(map(_names_class, new.values()))
    both_ends = in_full and len(old) > 1 and {*[*old][:1], *[*old][-1:]} <= set(new)
    if len(keys) >= source.depth and (set(new) - set(old) or both_ends):
        names = new
        if left_out:
            cause = f"this list of layers leaves out {', '.join(left_out)}"
            advice = "to keep a layer, list it in its place as 'NAME: {}'"
            if not in_full:
                raise source.error(keys, f"{cause}, so a new layer's place is unknown; {advice}")
            note(str(source.error(keys, f"{cause}, and replaces the earlier one; {advice}")))
    layers = {}
    for name in names:
        if (layer := completed(new.get(name, {}), old.get(name), source, (*keys, name))) is None:
            continue
        if not _names_class(layer):
            layer = _unchanged(old[name]) | (layer if _SPEC & set(layer) else {"init_args": layer})
        layers[name] = layer
    return layers


def _has_layers(new: dict[str, Any], old: Any) -> bool:
    """Tell named modules from a mapping that a user's own class takes by the same name."""
    if isinstance(old, dict) and old:
        return any(isinstance(value, Namespace) for value in old.values())
    return any(isinstance(value, dict) and _SPEC & set(value) for value in new.values())


def _names_class(layer: Any) -> bool:
    return layer is not None and (not isinstance(layer, dict) or "class_path" in layer)


def _each(new: dict[str, Any], old: Any, source: Source, keys: Keys) -> dict[str, Any]:
    """Complete each entry of a mapping by what lies one level down in the settings so far."""
    old = old.get("init_args") if isinstance(old, Namespace) and "class_path" in old else old
    known = old if isinstance(old, Namespace | dict) else {}
    for key in {*LAYERS} & {*new}:  # the parser would take earlier layers for a module's arguments
        if isinstance(known.get(key), dict) and _names_class(new[key]):
            known[key] = None
    return {key: completed(new[key], known.get(key), source, (*keys, key)) for key in new}


def _unchanged(old: Any) -> Any:
    """Return the settings that leave a value as it is."""
    if isinstance(old, Namespace):
        return {key: old[key] for key in ("class_path", "dict_kwargs") if key in old}
    return old
