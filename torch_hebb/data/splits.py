"""Holding samples out, so that no test has one that was learnt, or belongs with one that was."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array, csgraph

SPLITS = "train", "val", "test"
TRAIN, NEW = 0, len(SPLITS)
"""A sample's side is its split's position in ``SPLITS``, or ``NEW`` if a run has not met it."""


def hold_out(labels: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Mark a ``share`` of each class: at least one sample, but never its last.

    The choice for a given seed must never change, or stored networks would be tested on samples
    that they were trained on. scikit-learn's stratified split makes another choice.
    """
    generator, held = torch.Generator().manual_seed(seed), np.zeros(len(labels), dtype=bool)
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        count = min(max(round(share * len(rows)), 1), len(rows) - 1) if share else 0
        held[rows[torch.randperm(len(rows), generator=generator)[:count].numpy()]] = True
    return held


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the groups of samples that are linked by a value in either array."""
    (first, _), (second, _), count = pd.factorize(first), pd.factorize(second), len(first)
    links = coo_array((np.ones(count), (first, count + second)), (2 * count, 2 * count))
    return pd.factorize(csgraph.connected_components(links, directed=False)[1][first])[0]


def split_groups(
    groups: np.ndarray, labels: np.ndarray, shares: Mapping[str, float], seed: int
) -> np.ndarray:
    """Return the side of each sample. The shares count the groups of each class, and go in turn."""
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    strata, sides = labels[firsts], np.full(len(firsts), TRAIN)
    if np.sum(strata[groups] != labels) > len(labels) / 10:  # groups have several classes
        strata = np.zeros_like(strata)
    for name, share in shares.items():
        free = np.flatnonzero(sides == TRAIN)
        sides[free[hold_out(strata[free], share, seed)]] = SPLITS.index(name)
    return sides[groups]


def recall(members: Mapping[str, np.ndarray], keys: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return for each sample the first side that any key of its group has among a run's members."""
    met = [pd.Series(keys).isin(members.get(name, [])).to_numpy() for name in SPLITS]
    return pd.Series(np.select(met, range(NEW), NEW)).groupby(groups).transform("min").to_numpy()
