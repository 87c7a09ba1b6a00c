"""Random patterns for a memory to store, and noisy copies of them."""

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.coding import Coding

Patterns = Tensor | np.ndarray
"""What every function that takes patterns accepts. The results are tensors."""


def as_tensor(values: Patterns, name: str = "patterns") -> Tensor:
    """Return a tensor as it is, and a copy of an array, or of anything that NumPy makes one of."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a tensor or an array of real numbers, got {array.dtype}")
    # torch takes no foreign byte order or negative stride, and cannot compare wide unsigned types.
    dtype = np.int64 if array.dtype.kind == "u" else array.dtype.newbyteorder("=")
    return torch.from_numpy(array.astype(dtype, order="C"))


def random_patterns(
    count: int,
    neurons: int,
    *,
    activity: float = 0.5,
    coding: Coding = Coding.BINARY,
    exact: bool = False,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Return independent random binary patterns, of shape ``(count, neurons)``.

    Args:
        count: The number of patterns.
        neurons: The number of neurons in a pattern.
        activity: The probability that a neuron fires. Patterns in ±1 coding with the mean a, which
            Stariolo and Tsallis call the bias (eq. 1), have the activity (1 + a) / 2.
        coding: Whether the states are 0/1 or ±1. Pass the memory's ``coding``.
        exact: Whether every pattern has exactly ``round(activity * neurons)`` firing neurons.
        generator: The random number generator. The patterns are made on its device.
        dtype: The type of the result. By default it is torch's default type.

    Example:
        >>> random_patterns(2, 10, activity=0.2, coding=Coding.BIPOLAR, exact=True).sum(1)
        tensor([-6., -6.])
    """
    shape = check_count("count", count, least=0), check_count("neurons", neurons)
    firing = _choose(shape, check_number("activity", activity, 0, 1), exact, generator)
    patterns = firing.to(dtype or torch.get_default_dtype())
    if coding is Coding.BIPOLAR and not patterns.dtype.is_signed:
        raise TypeError(f"±1 patterns need a signed dtype, got {dtype}")
    return coding.encode(patterns)


def flip_bits(
    patterns: Patterns,
    flipped: float,
    *,
    coding: Coding | None = None,
    exact: bool = False,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return a copy of ``patterns`` in which each neuron is flipped with probability ``flipped``.

    This is eq. 43 of Heerema and van Leeuwen, *A recurrent neural network with ever changing
    synapses*.

    Args:
        patterns: The binary patterns, of shape ``(..., neurons)``.
        flipped: The probability of a flip, which the paper calls b.
        coding: The coding of the patterns. By default it is ±1 if any value is negative, and 0/1
            otherwise.
        exact: Whether to flip exactly ``round(flipped * neurons)`` neurons of every pattern.
        generator: The random number generator. By default it is torch's global one.

    Example:
        >>> flip_bits(torch.tensor([1, -1, -1]), 1.0)
        tensor([-1,  1,  1])
    """
    patterns = as_tensor(patterns)
    chosen = _choose(patterns.shape, check_number("flipped", flipped, 0, 1), exact, generator)
    chosen = chosen.to(patterns.device)
    if patterns.dtype == torch.bool:
        return patterns ^ chosen
    coding = coding or coding_in(patterns)
    if ((patterns > 1) | (patterns < coding.value)).any():
        raise ValueError(
            f"patterns must be {coding} to be flipped, got values from {patterns.min():g} to "
            f"{patterns.max():g}; binarise them first"
        )
    return torch.where(chosen, 1 + coding.value - patterns, patterns)


def noisy_clusters(
    prototypes: Patterns,
    count: int,
    flipped: float,
    *,
    coding: Coding | None = None,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Return noisy copies of randomly chosen prototypes, and the index of each one's prototype.

    These are the clusters Ω^μ in eqs. 22 and 43 of Heerema and van Leeuwen, *A recurrent neural
    network with ever changing synapses*.

    Args:
        prototypes: The patterns to copy, of shape ``(patterns, neurons)``.
        count: The number of copies.
        flipped: The probability that a neuron of a copy is flipped.
        coding: The coding of the prototypes, as in :func:`flip_bits`.
        generator: The random number generator. By default it is torch's global one.

    Example:
        >>> prototypes = random_patterns(3, 8)
        >>> copies, clusters = noisy_clusters(prototypes, 5, 0.0)
        >>> torch.equal(copies, prototypes[clusters])
        True
    """
    prototypes = as_tensor(prototypes, "prototypes")
    if prototypes.ndim != 2 or len(prototypes) == 0:
        raise ValueError(
            f"prototypes must have shape (one or more, neurons), got {tuple(prototypes.shape)}"
        )
    size, device = (check_count("count", count, least=0),), device_of(generator)
    clusters = torch.randint(len(prototypes), size, generator=generator, device=device)
    clusters = clusters.to(prototypes.device)
    coding = coding or coding_in(prototypes)
    return flip_bits(prototypes[clusters], flipped, coding=coding, generator=generator), clusters


def coding_in(patterns: Tensor) -> Coding:
    """Return the ±1 coding if any value is negative, and the 0/1 coding otherwise."""
    return Coding.BIPOLAR if (patterns < 0).any() else Coding.BINARY


def device_of(generator: torch.Generator | None) -> torch.device | None:
    """Return the device on which ``generator`` draws, or None for torch's default device."""
    return None if generator is None else generator.device


def _choose(
    shape: tuple[int, ...], share: float, exact: bool, generator: torch.Generator | None
) -> Tensor:
    draws = torch.rand(shape, generator=generator, device=device_of(generator))
    if not exact:
        return draws < share
    chosen = draws.topk(round(share * shape[-1]), sorted=False).indices
    return torch.zeros_like(draws, dtype=torch.bool).scatter_(-1, chosen, True)
