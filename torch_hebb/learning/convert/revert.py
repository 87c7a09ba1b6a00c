"""From plastic layers back to torch's own."""

import copy
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from torch_hebb.learning.convert import extras
from torch_hebb.learning.convert.forms import form_of, plain_form
from torch_hebb.learning.credit.fine_tuning import remove_mark
from torch_hebb.learning.credit.sequences import children_of
from torch_hebb.learning.learners import Wrapper
from torch_hebb.nn.activations import Sign, Step, Tanh
from torch_hebb.nn.attention import DilutedAttention
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.conv1d import DilutedConv1d
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.layer import DilutedRNN

_KINDS = DilutedLinear, DilutedConv1d, DilutedConv2d, DilutedEmbedding, DilutedAttention

_BY_NEURON = (
    *(nn.Identity, nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Mish, nn.Softplus),
    *(nn.Hardswish, nn.Hardtanh, nn.Hardsigmoid, nn.Sigmoid, nn.Tanh, nn.Softsign),
    *(Step, Sign, Tanh),
)
"""The activations to which it makes no difference along which dimension the channels lie."""


def revert(model: nn.Module) -> nn.Module:
    """Return a copy of a model that has torch's own layers again, with all that they have learnt.

    Each layer that :func:`convert` made gets its original class back, so the state loads strictly
    into the original model. Ties, hooks and what is frozen are kept. An absent synapse becomes a
    weight of zero. A layer that was built as a plastic one becomes torch's, in a ``Sequential``
    with its activation if it has one. A credit scheme becomes a ``Sequential`` of its modules.

    Args:
        model: Any module. It is left as it is.

    Raises:
        TypeError: If torch has no layer like one of the model's, as for a :class:`DilutedRNN`.

    Example:
        >>> import torch_hebb as th
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.GELU(), nn.Linear(8, 3))
        >>> model.load_state_dict(revert(th.convert(model, report=False)).state_dict())
        <All keys matched successfully>
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    chosen = _to_revert(model)
    wrappers = [each for each in model.modules() if isinstance(each, Wrapper)]
    # Deepcopy puts whatever its memo holds for an object in the object's place, everywhere.
    memo = extras.detached_states(model)
    memo.update({id(each): nn.Sequential() for each in wrappers})
    originals = {module: _original_of(module) for module in chosen}
    plains = {module: _plain(module, each.module, memo) for module, each in originals.items()}
    for module, plain in plains.items():
        if not all(view.is_meta or view.equal(values) for view, values, _ in _pairs(module, plain)):
            raise ValueError(
                f"this model cannot be reverted: {module} had its weight or bias tied to another "
                "layer's when it was converted, and the two differ now; tie them again"
            )
        memo[id(module)] = _with_activation(module, plain, memo)
    for module, (_, names) in originals.items():
        extras.hand_over(module, memo[id(module)], names, memo)
    for wrapper in wrappers:
        sequence = memo[id(wrapper)].train(wrapper.training)
        extras.hand_over(wrapper, sequence, tuple(dict(children_of(wrapper))), memo)
    reverted = copy.deepcopy(model, memo)
    for each in reverted.modules():
        remove_mark(each)
    return reverted


def _to_revert(model: nn.Module) -> list[PlasticLayer | DilutedAttention]:
    chosen, passed, refused = [], set[nn.Module](), []
    for name, module in model.named_modules():
        if module in passed or not isinstance(module, PlasticLayer | DilutedAttention | DilutedRNN):
            continue
        passed.update(module.modules())
        if isinstance(module, DilutedRNN) or not _has_plain_form(module):
            refused.append(f"{type(module).__name__} (module {name!r})")
        else:
            chosen.append(module)
    if refused:
        raise TypeError(
            f"this model cannot be reverted: torch has no layer like {', '.join(refused)}. "
            "Revert the other parts, and save this one by its state_dict()"
        )
    return chosen


def _has_plain_form(module: PlasticLayer | DilutedAttention) -> bool:
    if type(module) not in _KINDS or "forward" in vars(module):
        return False
    if isinstance(module, DilutedAttention):
        layers = module.q_proj, module.k_proj, module.v_proj, module.out_proj
        return all(type(k.activation) is nn.Identity and not k._forward_hooks for k in layers)
    if isinstance(module, DilutedConv2d):
        return module.patch_transform is None and type(module.activation) in _BY_NEURON
    return True


def _original_of(module: PlasticLayer | DilutedAttention) -> extras.Original:
    if isinstance(original := vars(module).get("original"), extras.Original):
        return original
    plain = plain_form(module)
    if isinstance(module, PlasticLayer) and not module.sparse and "weight" in module._parameters:
        plain.weight = module.weight  # which is tied wherever that is
    return extras.Original(plain, ())


def _plain(module: Any, original: nn.Module, memo: dict[int, Any]) -> nn.Module:
    """Return the original module, with the weights and the biases that a plastic one has now."""
    like = next(each for each in module.modules() if isinstance(each, PlasticLayer)).weight
    for each in original.parameters():
        if id(each) not in memo:
            memo[id(each)] = nn.Parameter(like.new_zeros(each.shape))
    plain: Any = copy.deepcopy(original, memo)
    lacks_bias = isinstance(plain, nn.Linear | nn.Conv1d | nn.Conv2d) and plain.bias is None
    if lacks_bias and (module.bias is not None or module.threshold.any()):  # it has got one since
        plain.bias = nn.Parameter(like.new_zeros(module.out_features))
    for view, values, frozen in _pairs(module, plain):
        view.detach().copy_(values)
        if frozen:
            (view if view._base is None else view._base).requires_grad_(False)
    return plain.train(module.training)


def _pairs(module: nn.Module, plain: nn.Module) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """Yield each weight and bias of a plain module, the values for it, and whether it is frozen."""
    for name, (weight, bias) in form_of(plain).parts.items():
        layer: Any = module.get_submodule(name)
        yield weight, layer.weight_matrix().to_dense(), "weight" in layer.frozen
        if bias is not None:
            yield bias, -layer.threshold.detach(), "bias" in layer.frozen


def _with_activation(module: nn.Module, plain: nn.Module, memo: dict[int, Any]) -> nn.Module:
    activation = copy.deepcopy(getattr(module, "activation", None), memo)
    if activation is None or type(activation) is nn.Identity:
        return plain
    return nn.Sequential(OrderedDict(layer=plain, activation=activation)).train(module.training)
