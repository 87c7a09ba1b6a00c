"""What happened in one call of a layer."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

from torch import Tensor

from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.rules import Rules
from torch_hebb.synapses.request import Request


@dataclass(eq=False, slots=True)
class Record:
    """One call of a layer. Its tensors are detached, and nothing writes to them.

    Attributes:
        pre: The input.
        drive: What the activation was given, h − θ, with the neurons along the last dimension.
        post: The output, shaped like ``drive``.
        layout: The shape of the batch.
        rules: The rules that a credit scheme ran the layer under, or None outside any.
        recurrent: Whether the samples are the steps of a :class:`DilutedRNN`.
        used: Whether an update has been planned from it.
        requests: What that update asked for, if the layer has room for a synapse to grow.
    """

    pre: Tensor
    drive: Tensor
    post: Tensor
    layout: Layout
    rules: Rules | None = None
    _: KW_ONLY
    recurrent: bool = False
    used: bool = False
    requests: Sequence[Request | Credit] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a call that waits for its reward is not stored

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return type(self)(**copy.deepcopy(values, memo))
