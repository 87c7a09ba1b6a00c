"""How much a memory holds and how firmly, measured by storing and recalling."""

import copy
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.measures import overlap
from torch_hebb.functional.patterns import device_of, flip_bits
from torch_hebb.memory.recurrent import DilutedRecurrent


def basin_radius(
    memory: DilutedRecurrent,
    patterns: Tensor,
    *,
    trials: int = 10,
    share: float = 0.9,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """Measure the largest fraction of flipped bits, up to a half, that recall corrects.

    It is found by bisection, to one bit, and is 0 for a pattern that is not a fixed point.

    Args:
        memory: The trained layer. It is not changed.
        patterns: A tensor of shape ``(..., neurons)``. The result has the shape ``(...)``.
        trials: The number of cues for each pattern and radius.
        share: The fraction of those cues that must end exactly on the pattern.
        generator: The source of the random flips.
        options: Keyword arguments for :meth:`DilutedRecurrent.recall`.

    Example:
        >>> import torch_hebb as th
        >>> memory = th.DilutedRecurrent(20, activation=th.Sign())
        >>> memory.store(torch.ones(20))
        >>> basin_radius(memory, torch.ones(20))  # a majority of the neurons carries the rest
        tensor(0.4500)
    """
    states, neurons = memory.as_states(patterns, graded=False), memory.in_features
    copies = states.expand(check_count("trials", trials), *states.shape)
    needed = check_number("share", share, 0, 1) * trials - 1e-9
    inside = torch.zeros(states.shape[:-1], dtype=torch.int64, device=states.device)
    outside = inside + neurons // 2 + 1
    while (outside - inside > 1).any():
        flips = (inside + outside) // 2
        draws = torch.rand(copies.shape, generator=generator, device=device_of(generator))
        chosen = draws.argsort(-1).to(states.device) < flips.unsqueeze(-1)
        cues = torch.where(chosen, 1 + memory.coding.value - copies, copies)
        holds = _recalled(memory, cues, states, 1.0, options).sum(0) >= needed
        inside, outside = flips.where(holds, inside), outside.where(holds, flips)
    return inside * (memory.stability(states) > 0).all(-1) / neurons


def storage_capacity(
    memory: DilutedRecurrent,
    patterns: Tensor,
    *,
    cycles: int = 1,
    flipped: float = 0.0,
    least_overlap: float = 0.95,
    share: float = 0.9,
    generator: torch.Generator | None = None,
    **options: Any,
) -> float:
    """Measure the capacity α = p/N, where p is the most patterns that a memory can recall.

    It is found by bisection over the first p of ``patterns``, so give more than will fit.

    Args:
        memory: The layer before learning. It is not changed.
        patterns: A tensor of shape ``(count, neurons)``.
        cycles: The maximum number of passes with which they are stored.
        flipped: The fraction of bits that are flipped in the cues.
        least_overlap: A recall succeeds if its overlap with the pattern is at least this.
        share: The fraction of the recalls that must succeed.
        generator: The source of the random flips.
        options: Keyword arguments for :meth:`DilutedRecurrent.recall`.

    Example:
        >>> import torch_hebb as th
        >>> rule = th.rules.ABCD.hopfield()
        >>> memory = th.DilutedRecurrent(200, activation=th.Sign(), hebbian=rule)
        >>> rng = torch.Generator().manual_seed(0)
        >>> patterns = th.functional.random_patterns(100, 200, coding=memory.coding, generator=rng)
        >>> 0.08 < storage_capacity(memory, patterns) < 0.22
        True
    """
    states = memory.as_states(patterns, graded=False).reshape(-1, memory.in_features)
    check_number("least_overlap", least_overlap, -1, 1)
    check_number("share", share, 0, 1)
    cues = flip_bits(states, flipped, coding=memory.coding, exact=True, generator=generator)
    fits, fails = 0, len(states) + 1
    while fails - fits > 1:
        count, trial = (fits + fails) // 2, copy.deepcopy(memory).train()
        trial.store(states[:count], cycles)
        recalled = _recalled(trial, cues[:count], states[:count], least_overlap, options)
        fits, fails = (count, fails) if recalled.sum() >= share * count - 1e-9 else (fits, count)
    return fits / memory.in_features


def _recalled(
    memory: DilutedRecurrent, cues: Tensor, patterns: Tensor, least: float, options: dict[str, Any]
) -> Tensor:
    firing = memory.recall(cues, **options) > (1 + memory.coding.value) / 2
    return overlap(firing, patterns) >= least
