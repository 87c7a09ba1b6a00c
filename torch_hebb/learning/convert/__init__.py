"""Turning a model of torch's own layers into one of plastic layers."""

import copy
import random
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_finite
from torch_hebb.functional.connectivity import check_dilution
from torch_hebb.learning.convert import extras, obstacles, pretrained
from torch_hebb.learning.convert.forms import Form, Part, form_of, known_base, plastic_form
from torch_hebb.learning.convert.report import describe
from torch_hebb.learning.credit.audit import UNCONVERTED
from torch_hebb.learning.credit.fine_tuning import BATCH_NORMS, store_mark
from torch_hebb.nn.layer import PlasticLayer


def convert(
    model: nn.Module,
    dilution: float = 0.0,
    *,
    keep: Collection[str] = (),
    fine_tune: bool = True,
    seed: int | None = None,
    report: bool = True,
) -> nn.Module:
    """Return a copy of a model that is made of plastic layers, ready for :class:`Feedback`.

    Each ``Linear``, ``Conv1d``, ``Conv2d``, ``Embedding`` and ``MultiheadAttention`` is replaced
    under its own name, with its weights, its bias, its hooks and any tie to another layer. At
    dilution 0 the copy computes the same function, so a pretrained model can go on from reward.
    Its feedback then starts from the weight mirror. A weight or a bias stays fixed once
    its ``requires_grad`` is set to False, before or after the conversion. So does a parameter
    outside any layer or norm, such as a class token. :func:`revert` undoes the conversion, and
    :func:`register_conversion` adds a kind of layer.

    Args:
        model: Any module. It is left as it is.
        dilution: The probability that a synapse is removed. The others keep their weights.
        keep: The names of modules to leave as they are. Credit cannot cross their weights, so they
            must lie below every layer that learns.
        fine_tune: Whether to look for layers that have been trained. In a credit scheme, these then
            take smaller steps, a new head takes larger ones, and batch norms keep their statistics.
        seed: Fixes the wiring and all later draws of the layers. By default it is drawn from
            torch's global generator.
        report: Whether to print what was converted and what stays fixed.

    Raises:
        TypeError: If the model has other synapses, such as an ``LSTM``'s, that are not in ``keep``;
            or anything else that could make the copy compute another function.

    Example:
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 3))
        >>> plastic, x = convert(model), torch.rand(5, 4)
        Converted 2 Linear, with 56 synapses. Nothing stays fixed.
        >>> torch.allclose(plastic(x), model(x), atol=1e-6)
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    converter = _Converter(check_dilution(dilution), check_count("seed", seed, least=0))
    chosen = _to_convert(model, [keep] if isinstance(keep, str) else keep)
    converted = converter.copy(model, chosen)
    if fine_tune:
        pretrained.mark(converted, converter.weights)
    for module in converted.modules():
        if isinstance(module, BATCH_NORMS):  # a state that is loaded later may be a fine-tuned one
            store_mark(module)
        elif isinstance(module, nn.TransformerEncoder):  # its nested tensors bypass the layers
            module.use_nested_tensor = False
    if report:
        print(describe(list(chosen.values()), converted))
    return converted


def _to_convert(model: nn.Module, keep: Collection[str]) -> dict[str, nn.Module]:
    """Return the modules to replace by their names, or refuse the model for all that cannot be."""
    names = dict(model.named_modules(remove_duplicate=False))
    if unknown := sorted(set(keep) - names.keys()):
        raise ValueError(f"keep names {unknown}, but the model has no such module")
    passed = {inner for name in keep for inner in names[name].modules()}
    chosen = {}
    for name, module in model.named_modules():
        synaptic = known_base(module) or isinstance(module, (*UNCONVERTED, nn.EmbeddingBag))
        if synaptic and module not in passed:
            passed.update(module.modules())
            chosen[name] = module
    if found := {name: k for name, each in chosen.items() if (k := obstacles.of_layer(each))}:
        _refuse(model, found, _REPLACE)

    held, kinds = obstacles.belongings(model), {k for m in chosen.values() for k in type(m).mro()}
    kinds -= set(nn.Module.mro())
    modules = model.named_modules()
    if found := {name: k for name, each in modules if (k := obstacles.of_code(each, held, kinds))}:
        _refuse(model, found)
    return chosen


_TIED_ACROSS = "shares its weights with another layer in another order, as by a transpose"
_REPLACE = (
    ". Replace such a module, say what it equals by th.register_conversion, or name it in keep= if "
    "it lies below every layer that is to learn"
)


def _refuse(model: nn.Module, reasons: Mapping[str, str], cure: str = "") -> NoReturn:
    listed = "; ".join(
        f"{type(model.get_submodule(name)).__name__} (module {name!r}) {reason}"
        for name, reason in reasons.items()
    )
    raise TypeError(f"this model cannot be converted: {listed}{cure}")


class _Converter:
    """Makes the plastic form of each module, and keeps tied weights and biases tied."""

    def __init__(self, dilution: float, seed: int) -> None:
        self._dilution, self._seeds = dilution, random.Random(seed)
        self._owners: dict[int, tuple[Tensor, PlasticLayer]] = {}  # by a tensor's address
        self.weights: dict[PlasticLayer, Tensor] = {}

    def copy(self, model: nn.Module, chosen: Mapping[str, nn.Module]) -> nn.Module:
        """Return a copy of the model, with plastic forms in the place of the chosen modules."""
        forms = {module: form_of(module) for module in chosen.values()}
        # Deepcopy puts whatever its memo holds for an object in the object's place, everywhere.
        memo, taken = extras.detached_states(model), {}
        for name, module in chosen.items():
            if any(self._is_tied_across(part.weight) for part in forms[module].parts.values()):
                _refuse(model, {name: _TIED_ACROSS})
            memo[id(module)] = new = self._replace(forms[module], memo).train(module.training)
            own = extras.extras_of(module, forms[module])
            if (reason := obstacles.of_extras(own, new)) is not None:
                _refuse(model, {name: reason})
            taken[module] = tuple(each for each in own if not hasattr(new, each))
        converted = copy.deepcopy(model, memo)
        for module, names in taken.items():
            extras.hand_over(module, memo[id(module)], names, memo)
        for module, names in taken.items():
            for each in extras.converted_parameters(module, forms[module]).values():
                # One that the model also holds elsewhere has been copied, and is tied by that copy.
                memo.setdefault(id(each), nn.Parameter(torch.empty_like(each, device="meta")))
            original = copy.deepcopy(extras.without(module, names), memo)
            memo[id(module)].original = extras.Original(original, names)
        return converted

    def _is_tied_across(self, weight: Tensor) -> bool:
        first, _ = self._owners.get(weight.data_ptr(), (weight, None))
        return (first.shape, first.stride()) != (weight.shape, weight.stride())

    def _replace(self, form: Form, memo: dict[int, Any]) -> nn.Module:
        weight = next(iter(form.parts.values())).weight
        options = {"device": weight.device, "dtype": weight.dtype, "dilution": self._dilution}
        new = plastic_form(form.layer, seed=self._seeds.getrandbits(60), **options)
        for name, part in form.parts.items():
            layer = new.get_submodule(name)
            assert isinstance(layer, PlasticLayer)
            self._fill(layer, part)
            memo[id(part.weight)] = layer.weight  # wherever else the model holds it
        return new

    @torch.no_grad()
    def _fill(self, layer: PlasticLayer, part: Part) -> None:
        weight, bias = part
        check_finite(f"the weights for {layer.label}", weight)
        layer.converted, self.weights[layer] = True, weight
        if (owner := self._owner(weight, layer)) is layer:
            layer.weight.copy_(weight.where(layer.mask, 0))
        else:
            layer.mask.copy_(owner.mask)
            layer.plastic, layer.weight = True, owner.weight  # type: ignore[misc, assignment]
        if not weight.requires_grad:
            layer.set_frozen(layer.weight, frozen=True)
        if bias is None:
            layer.fixed_threshold = True
            return
        owner = self._owner(bias, layer)
        layer.threshold = nn.Parameter(-bias, False) if owner is layer else owner.threshold
        layer.set_frozen(layer.threshold, frozen=not bias.requires_grad)

    def _owner(self, values: Tensor, layer: PlasticLayer) -> PlasticLayer:
        return self._owners.setdefault(values.data_ptr(), (values, layer))[1]
