"""The spectral radius of a square matrix of weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb.synapses.base import Synapses

MOST_EXACT = 1000
"""The number of neurons up to which all eigenvalues are computed."""

ITERATIONS = 500
"""The steps of power iteration that settle, and then those that measure."""


def radius(synapses: Synapses) -> float:
    """Return the largest modulus of an eigenvalue of the weights.

    The eigenvalues are those of the groups of neurons that all reach one another, so chains between
    the groups add none. In a group of more than 1,000 the radius is estimated, to about 1%.
    """
    from scipy.sparse.csgraph import connected_components

    matrix = as_scipy(synapses, synapses.matrix(synapses.conducting()))
    _, groups = connected_components(matrix, connection="strong")
    sizes = np.bincount(groups)
    largest = float(np.abs(matrix.diagonal()[sizes[groups] == 1]).max(initial=0))
    for members in np.split(np.argsort(groups, kind="stable"), sizes.cumsum()[:-1]):
        if len(members) > 1:
            largest = max(largest, _of_group(matrix[members][:, members]))
    return largest


@torch.no_grad()
def rescale(synapses: Synapses, wanted: float) -> None:
    """Scale all weights to a spectral radius, or refuse and change nothing."""
    if (present := radius(synapses)) < 1e-9:
        raise ValueError(
            f"the synapses of {synapses.label} form no loop, so no scaling gives them a spectral "
            "radius; set gain instead, or lower the dilution"
        )
    scaled = synapses.conducting() * (wanted / present)
    if not synapses.existing(synapses.confine(scaled.clone()) == scaled).all():
        raise ValueError(
            f"a spectral radius of {wanted:g} needs weights beyond bounds; lower it, or widen "
            "the bounds"
        )
    synapses.weight.copy_(scaled)


def as_scipy(synapses: Synapses, matrix: Tensor) -> Any:
    """Return the non-zero entries of a square dense or CSR matrix as SciPy's, in float64."""
    from scipy.sparse import csr_array

    if matrix.shape != matrix.shape[:1] * 2:
        raise ValueError(f"only a square matrix has a spectral radius, not {synapses.label}")
    if (matrix := matrix.detach().cpu()).layout == torch.strided:
        return csr_array(matrix.double().numpy())
    parts = matrix.values().double(), matrix.col_indices(), matrix.crow_indices()
    rows = csr_array(tuple(each.numpy() for each in parts), matrix.shape, copy=True)
    rows.eliminate_zeros()
    return rows


def _of_group(matrix: Any) -> float:
    neurons = matrix.shape[0]
    if neurons <= MOST_EXACT:
        return float(torch.linalg.eigvals(torch.from_numpy(matrix.toarray())).abs().max())
    if matrix.nnz == neurons:  # one ring, around which a vector would take too long to travel
        return float(np.exp(np.log(np.abs(matrix.data)).mean()))
    vector, growth = np.random.default_rng(0).normal(size=neurons), np.zeros(2 * ITERATIONS)
    for step in range(len(growth)):
        vector = matrix @ vector
        if (length := np.linalg.norm(vector)) == 0:
            return 0.0
        growth[step] = np.log(length)
        vector /= length
    earlier, later = np.exp(growth[ITERATIONS:].reshape(2, -1).mean(1))
    estimate = float(np.sqrt(earlier * later))
    if abs(earlier - later) > 0.02 * estimate:
        raise ValueError(
            f"the estimate of the spectral radius did not converge: it went from {earlier:.3g} to "
            f"{later:.3g}, as it may in a network of few, long loops; set gain instead"
        )
    return estimate
