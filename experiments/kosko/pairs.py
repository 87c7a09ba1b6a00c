"""Ensembles of two-node networks that learn as they run."""

import torch
from torch import Tensor

import torch_hebb as th

Law = th.rules.PlainHebbian | th.rules.DifferentialHebbian

GROUP = 50
"""So many pairs run as one map, whose mask keeps them apart."""


def run_pairs(rule: Law, observation: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """The states ``(runs, time, 2)`` and the edge ``(runs, time)`` under eq. 1 and ``rule``.

    Each pair starts at rest, on its first observation. The step to time t sees ``observation[t]``.
    """
    groups = [_run_group(rule, group, dt) for group in observation.split(GROUP)]
    states, edges = zip(*groups, strict=True)
    return torch.cat(states), torch.cat(edges)


def _run_group(rule: Law, observation: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    mask = torch.block_diag(*[1 - torch.eye(2)] * len(observation))
    causal = th.CausalMap(len(mask), rule=rule, mask=mask, standardize=False, dtype=torch.float64)
    states: list[Tensor] = []
    edges = []
    for seen in observation.transpose(0, 1).flatten(1):
        states.append(causal(states[-1], seen, dt=dt) if states else seen)
        causal.observe(states[-1])
        edges.append(causal.weight.diagonal(-1)[::2].clone())
    return torch.stack(states).unflatten(1, (-1, 2)).transpose(0, 1), torch.stack(edges, dim=1)
