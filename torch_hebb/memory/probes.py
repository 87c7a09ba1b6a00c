"""How much a memory holds and how firmly, measured by storing and recalling."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.patterns import Patterns, device_of, flip_bits
from torch_hebb.memory import verdicts
from torch_hebb.memory.patterns import check_two_valued
from torch_hebb.memory.recurrent import DilutedRecurrent


def basin_radius(
    memory: DilutedRecurrent,
    patterns: Patterns,
    *,
    trials: int = 10,
    share: float = 0.9,
    least_overlap: float = 1.0,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """Measure the largest fraction of flipped bits, up to a half, that recall corrects.

    It is found by bisection, to one bit. If recall must be exact, it is 0 for a pattern that is not
    a stable fixed point.

    Args:
        memory: The trained layer. It is not changed.
        patterns: A tensor or array of shape ``(..., neurons)``. The result has the shape ``(...)``.
        trials: The number of cues for each pattern and radius.
        share: The fraction of those cues that must be recalled.
        least_overlap: The overlap with the pattern that counts as recalled, as in
            :func:`storage_capacity`. By default every neuron must be right.
        generator: The source of the random flips, and of any thermal noise.
        options: Keyword arguments for :meth:`DilutedRecurrent.recall`.

    Example:
        >>> import torch_hebb as th
        >>> memory = th.DilutedRecurrent(20, activation=th.Sign())
        >>> memory.store(torch.ones(20))
        >>> basin_radius(memory, torch.ones(20))  # a majority of the neurons carries the rest
        tensor(0.4500)
    """
    given, neurons = _binary_states(memory, patterns), memory.in_features
    states, trials = given.reshape(-1, neurons), check_count("trials", trials)
    needed = math.ceil(check_number("share", share, 0, 1) * trials - 1e-9)
    least_overlap = check_number("least_overlap", least_overlap, -1, 1)
    judge = verdicts.Judge(memory, given, trials, needed, least_overlap, generator, options)
    stable = (memory.stability(states) > 0).all(-1).cpu().numpy()
    # Among winners, the sign of a stability does not tell which neurons fire.
    candidates = stable | (least_overlap < 1 or memory.winner_share is not None)

    inside, outside = np.zeros(len(states), np.int64), np.full(len(states), neurons // 2 + 1)
    while (unsettled := outside - inside > 1).any():
        flips, holds = (inside + outside) // 2, np.zeros_like(unsettled)
        draws = torch.rand(
            (trials, *states.shape),
            generator=generator,
            device=device_of(generator),
            dtype=torch.float32,
        )
        if len(rows := np.flatnonzero(unsettled & candidates)):
            flipped = _random_orders(draws.cpu().numpy()[:, rows]) < flips[rows, None]
            holds[rows] = judge.holds(rows, flipped)
        inside, outside = np.where(holds, flips, inside), np.where(holds, outside, flips)
    return torch.as_tensor(inside, device=states.device).view(given.shape[:-1]) / neurons


def storage_capacity(
    memory: DilutedRecurrent,
    patterns: Patterns,
    *,
    cycles: int = 1,
    flipped: float = 0.0,
    least_overlap: float = 0.95,
    share: float = 0.9,
    generator: torch.Generator | None = None,
    **options: Any,
) -> float:
    """Measure the capacity α = p/N, where p is the most patterns that a memory can recall.

    It is found by bisection over the first p of ``patterns``. Recall is judged by the overlap
    beyond chance,

        m = (Q − Q_0) / (1 − Q_0),    Q_0 = (2a − 1)(2b − 1)

    where Q is :func:`functional.overlap`, and a and b are the activities of the pattern and of the
    recalled state. So m = Q if half of the pattern's neurons fire, and a silent state has m = 0
    however sparse the pattern is.

    Args:
        memory: The layer before learning. It is not changed.
        patterns: A tensor or array of shape ``(count, neurons)``, with more patterns than will fit.
        cycles: The maximum number of passes with which they are stored.
        flipped: The fraction of bits that are flipped in the cues.
        least_overlap: A recall succeeds if its m is at least this.
        share: The fraction of the recalls that must succeed.
        generator: The source of the random flips, and of any thermal noise.
        options: Keyword arguments for :meth:`DilutedRecurrent.recall`.

    Raises:
        ValueError: All the patterns fit, so their number says nothing of the capacity.

    Example:
        >>> import torch_hebb as th
        >>> rule = th.rules.ABCD.hopfield()
        >>> memory = th.DilutedRecurrent(200, activation=th.Sign(), hebbian=rule)
        >>> rng = torch.Generator().manual_seed(0)
        >>> patterns = th.functional.random_patterns(100, 200, coding=memory.coding, generator=rng)
        >>> 0.08 < storage_capacity(memory, patterns) < 0.22
        True
    """
    states = _binary_states(memory, patterns).reshape(-1, memory.in_features)
    check_number("least_overlap", least_overlap, -1, 1)
    check_number("share", share, 0, 1)
    cues = flip_bits(states, flipped, coding=memory.coding, exact=True, generator=generator)
    fits, fails = 0, len(states) + 1
    while fails - fits > 1:
        count, trial = (fits + fails) // 2, copy.deepcopy(memory).train()
        trial.store(states[:count], cycles)
        ends = trial.recall(cues[:count], generator=generator, **options)
        recalled = verdicts.recalled(memory, ends, states[:count], least_overlap).sum()
        fits, fails = (count, fails) if recalled >= share * count - 1e-9 else (fits, count)
    if fits == len(states):
        raise ValueError(
            f"all {fits} patterns fit, so the capacity is {fits / memory.in_features:.3g} or more; "
            "give more patterns than the memory can hold"
        )
    return fits / memory.in_features


def _binary_states(memory: DilutedRecurrent, patterns: Patterns) -> Tensor:
    states = memory.as_states(patterns, graded=False)
    check_two_valued("patterns", states, memory.coding, "recall is judged by which neurons fire")
    return states


def _random_orders(draws: np.ndarray) -> np.ndarray:
    """Return the stable argsort of uniform float32 draws, ten times as fast as torch's.

    A draw has 24 bits, so its index fits below it in one integer, which NumPy sorts in SIMD.
    """
    bits = (draws.shape[-1] - 1).bit_length()
    keys = (draws * 2**24).astype(np.uint32 if bits <= 8 else np.uint64)
    keys <<= bits
    keys |= np.arange(draws.shape[-1], dtype=keys.dtype)
    keys.sort()
    keys &= 2**bits - 1
    return keys
