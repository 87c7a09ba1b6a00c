"""Taking back many updates at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy

from torch_hebb.nn.layer import PlasticLayer


@contextmanager
def all_or_nothing(*layers: PlasticLayer) -> Iterator[None]:
    """Put back all that learning changes if the block fails or is interrupted."""
    written = [each for k in layers for each in (k.weight, k.threshold, k.random_state)]
    copies = [tensor.detach().clone() for tensor in written]
    states = [deepcopy(layer.states) for layer in layers]
    try:
        yield
    except BaseException:
        for tensor, copy in zip(written, copies, strict=True):
            tensor.detach().copy_(copy)
        for layer, state in zip(layers, states, strict=True):
            layer.states = state
        raise
    finally:
        for layer in layers:
            layer.forget()
