"""Which of torch's layers a module equals, and the plastic form of that."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_hebb.nn.attention import DilutedAttention
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.conv1d import DilutedConv1d
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear

Describe = Callable[[Any], tuple[nn.Module, Mapping[str, Tensor | None]]]
"""From a module to the layer of torch's that it equals, and to that layer's tensors by name."""

Described = TypeVar("Described", bound=Describe)

LAYERS = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Embedding

GEOMETRY = "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode"

CONVERSIONS: dict[type, Describe] = {}


def register_conversion(*classes: type[nn.Module]) -> Callable[[Described], Described]:
    """Tell :func:`convert` and :func:`revert` which of torch's layers a kind of module equals.

    The decorated function gets the module. It returns a ``Linear``, ``Conv1d``, ``Conv2d`` or
    ``Embedding``, of which only the settings count, and a dict with that layer's ``"weight"`` and
    ``"bias"``. These must be views of the module's parameters, so that :func:`revert` can write
    back through them. :func:`convert` checks on a random input that the two agree.

    Example:
        >>> import torch_hebb as th
        >>> class Transposed(nn.Module):  # as GPT-2's Conv1D is
        ...     def __init__(self, inputs, outputs):
        ...         super().__init__()
        ...         self.weight = nn.Parameter(torch.randn(inputs, outputs))
        ...     def forward(self, x):
        ...         return x @ self.weight
        >>> @register_conversion(Transposed)
        ... def as_linear(module):
        ...     return nn.Linear(*module.weight.shape), {"weight": module.weight.T}
        >>> layer = th.convert(Transposed(4, 3))
        Converted 1 Transposed, with 12 synapses. Nothing stays fixed.
        >>> th.revert(layer).weight.shape
        torch.Size([4, 3])
    """
    if not classes or not all(isinstance(c, type) and issubclass(c, nn.Module) for c in classes):
        raise TypeError(f"register_conversion takes classes of modules, got {classes!r}")

    def register(function: Described) -> Described:
        CONVERSIONS.update(dict.fromkeys(classes, function))
        return function

    return register


class Part(NamedTuple):
    """The tensors of one plastic layer, as views of a module's parameters."""

    weight: Tensor
    bias: Tensor | None


class Form(NamedTuple):
    """What a module converts to.

    Attributes:
        layer: The layer of torch's that it equals, which may be the module itself.
        parts: The tensors for each plastic layer, by its name within the plastic form.
    """

    layer: nn.Module
    parts: dict[str, Part]

    @property
    def tensors(self) -> list[Tensor]:
        """All its weights and biases."""
        return [each for part in self.parts.values() for each in part if each is not None]


def known_base(module: nn.Module) -> type | None:
    """Return the nearest class of a module that has a plastic form."""
    known = {*LAYERS, nn.MultiheadAttention, *CONVERSIONS}
    return next((kind for kind in type(module).__mro__ if kind in known), None)


@torch.enable_grad()  # so that a view tells whether its parameter is frozen
def form_of(module: Any) -> Form:
    """Return the form of a module that has a :func:`known_base`."""
    if (base := known_base(module)) in CONVERSIONS:
        with torch.random.fork_rng([]):  # the function makes a layer, which draws its weights
            return _checked(module, CONVERSIONS[base](module))
    if not isinstance(module, nn.MultiheadAttention):
        return Form(module, {"": Part(module.weight, getattr(module, "bias", None))})
    joined, bias = module.in_proj_weight, module.in_proj_bias
    apart = module.q_proj_weight, module.k_proj_weight, module.v_proj_weight
    weights = apart if joined is None else joined.chunk(3)
    biases = [None] * 3 if bias is None else bias.chunk(3)
    parts = {f"{k}_proj": Part(w, b) for k, w, b in zip("qkv", weights, biases, strict=True)}
    return Form(module, parts | {"out_proj": Part(module.out_proj.weight, module.out_proj.bias)})


def _checked(module: nn.Module, answer: Any) -> Form:
    layer, tensors = answer if isinstance(answer, tuple) and len(answer) == 2 else (None, None)
    if not (
        type(layer) in LAYERS
        and isinstance(tensors, Mapping)
        and {"weight"} <= tensors.keys() <= {"weight", "bias"}
    ):
        raise TypeError(
            f"the conversion of {type(module).__name__} must return a Linear, Conv1d, Conv2d or "
            'Embedding, and a dict with its "weight" and perhaps its "bias"'
        )
    assert layer is not None
    if (shape := tensors["weight"].shape) != layer.weight.shape:
        raise ValueError(
            f"the conversion of {type(module).__name__} gives a weight of shape {tuple(shape)} for "
            f"{layer}, which has one of shape {tuple(layer.weight.shape)}"
        )
    return Form(layer, {"": Part(tensors["weight"], tensors.get("bias"))})


def plastic_form(layer: Any, **options: Any) -> nn.Module:
    """Return a new plastic module with the settings of one of torch's layers."""
    if isinstance(layer, nn.MultiheadAttention):
        options |= {name: getattr(layer, name) for name in ("kdim", "vdim", "batch_first")}
        return DilutedAttention(layer.embed_dim, layer.num_heads, layer.dropout, **options)
    if isinstance(layer, nn.Embedding):
        return DilutedEmbedding(*layer.weight.shape, padding_idx=layer.padding_idx, **options)
    options["activation"] = nn.Identity()
    if isinstance(layer, nn.Linear):
        return DilutedLinear(*reversed(layer.weight.shape), **options)
    kind = DilutedConv1d if isinstance(layer, nn.Conv1d) else DilutedConv2d
    options |= {name: getattr(layer, name) for name in GEOMETRY}
    return kind(layer.in_channels, layer.out_channels, **options)


def plain_form(module: PlasticLayer | DilutedAttention) -> nn.Module:
    """Return a layer of torch's with the settings of a plastic module, on the meta device."""
    options: dict[str, Any] = {"device": "meta"}
    if isinstance(module, DilutedAttention):
        options |= {"kdim": module.k_proj.in_features, "vdim": module.v_proj.in_features}
        options["batch_first"] = module.batch_first
        return nn.MultiheadAttention(module.embed_dim, module.num_heads, module.dropout, **options)
    if isinstance(module, DilutedEmbedding):
        options["padding_idx"] = module.padding_idx
        return nn.Embedding(module.num_embeddings, module.embedding_dim, **options)
    options["bias"] = module.bias is not None or bool(module.threshold.any())
    if not isinstance(module, DilutedConv2d):
        return nn.Linear(module.in_features, module.out_features, **options)
    kind = nn.Conv1d if isinstance(module, DilutedConv1d) else nn.Conv2d
    options |= {name: getattr(module, name) for name in GEOMETRY}
    return kind(module.in_channels, module.out_channels, **options)
