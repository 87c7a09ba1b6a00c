"""The populations of a recurrent layer, found from its wiring, its signs and its cell types."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.synapses.spectrum import as_scipy

MOST_KINDS = 16
"""A parameter with more values is a spread and no cell type. More areas are a gradient."""

MOST_SYNAPSES = 2**20
"""In a larger layer, the search for areas would take seconds."""

BEYOND_CHANCE = 1.2
"""Neurons are in two areas if their inputs differ by this factor more than random ones would."""


def populations_of(layer: PlasticLayer, parameters: Iterable[object]) -> np.ndarray:
    """Return the area, the sign and the cell type of each neuron, as three rows to sort by.

    Args:
        layer: The synapses of some neurons onto themselves.
        parameters: Those of their model. Each that has a few distinct values tells types apart.
    """
    found = np.zeros((3, layer.out_features), np.int64)
    if int(layer.synapses.in_degrees().sum()) <= MOST_SYNAPSES:
        found[0] = _first_alike([_areas(as_scipy(layer.synapses, layer.synapses.wiring()))])
    if layer.excitatory is not None:
        found[1] = ~layer.excitatory.cpu().numpy()
    own = [k.tolist() for k in parameters if isinstance(k, Tensor) and k.ndim]
    if kinds := [each for each in own if len(set(each)) <= min(MOST_KINDS, len(each) / 2)]:
        found[2] = _first_alike(kinds)
    return found


def _first_alike(features: ArrayLike) -> np.ndarray:
    """Return for each neuron the first that has all the same ``(features, neurons)``."""
    _, firsts, kinds = np.unique(features, axis=1, return_index=True, return_inverse=True)
    return firsts[kinds.ravel()]


def _areas(wiring: Any) -> np.ndarray:
    """Number the groups of neurons that hear the same neurons, by splitting one at a time."""
    areas = np.zeros(wiring.shape[0], np.int64)
    for _ in range(MOST_KINDS):
        parts = (_apart(wiring, np.flatnonzero(areas == area)) for area in np.unique(areas))
        if (part := next(filter(len, parts), None)) is None:
            return areas
        areas[part] = areas.max() + 1
        for _ in range(4):  # k-means, as a cut may have gone through an area
            shares = np.stack([wiring[areas == area].mean(0) for area in np.unique(areas)])
            areas = (2 * (wiring @ shares.T) - (shares**2).sum(1)).argmax(1)
    return np.zeros_like(areas)


def _apart(wiring: Any, members: np.ndarray) -> np.ndarray:
    """Return the members on one side of the main difference between their inputs, if there is one.

    In a random matrix whose columns have the variances v, no singular value is much above
    √Σv + √(rows · max v). The rows of one area are such a matrix.
    """
    rows, count = wiring[members], len(members)
    shares = rows.mean(0)
    if not (variances := shares * (1 - shares)).max() > 1e-6:
        return members[:0]
    places = np.random.default_rng(0).normal(size=count)
    for _ in range(15):  # power iteration, on the rows less their mean
        places = rows @ (rows.T @ (places - places.mean()))
        places /= (square := np.linalg.norm(places - places.mean()))
    if square**0.5 < BEYOND_CHANCE * (variances.sum() ** 0.5 + (count * variances.max()) ** 0.5):
        return members[:0]
    ranked, sizes = np.sort(places), np.arange(1, count)
    between = (ranked - ranked.mean()).cumsum()[:-1] ** 2 / (sizes * (count - sizes))
    return members[places <= ranked[between.argmax()]]
