"""Connectivity masks, which say which synapses exist.

Each function returns a sparse CSR tensor for the ``mask`` of a dense or a sparse layer. It is
indexed ``[postsynaptic, presynaptic]``, like the weights. Time and memory are linear in the number
of synapses.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.functional.compressed import (
    BLOCK,
    Keys,
    as_matrix,
    check_size,
    compress,
    csr,
    row_blocks,
)

Size = int | tuple[int, int]


def random_mask(size: Size, dilution: float, *, seed: int | None = None) -> Tensor:
    """Return a sparse mask in which each synapse is absent with probability ``dilution``.

    A layer's own ``dilution`` argument draws its mask in the same way.

    Args:
        size: The shape ``(out, in)``, or the number of neurons of a recurrent layer without
            self-connections.
        dilution: The probability that a synapse is absent, in [0, 1).
        seed: The seed of the random draws. By default it comes from torch's global generator.

    Example:
        >>> random_mask(3, dilution=0.0).to_dense().int().tolist()
        [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    """
    shape, diagonal = _shape(size)
    check_size(shape, math.prod(shape) * (1 - check_dilution(dilution)))
    return compress(random_keys(shape, dilution, diagonal=diagonal, seed=seed), shape)


def fixed_in_degree_mask(size: Size, in_degree: int, *, seed: int | None = None) -> Tensor:
    """Return a sparse mask in which each neuron has exactly ``in_degree`` random inputs.

    Args:
        size: The shape ``(out, in)``, or the number of neurons of a recurrent layer without
            self-connections.
        in_degree: The number of incoming synapses of each neuron.
        seed: The seed of the random draws. By default it comes from torch's global generator.

    Example:
        >>> fixed_in_degree_mask((3, 10), in_degree=4).to_dense().sum(1)
        tensor([4, 4, 4])
    """
    shape, diagonal = _shape(size)
    sources = shape[1] if diagonal else shape[1] - 1
    if check_count("in_degree", in_degree) > sources:
        raise ValueError(
            f"in_degree must be at most {sources}, the neurons to choose from, got {in_degree}"
        )
    check_size(shape, shape[0] * in_degree)
    random = _generator(seed)

    def keys(rows: NDArray[np.int64]) -> Keys:
        chosen = np.stack([random.choice(sources, in_degree, replace=False) for _ in rows])
        chosen.sort()
        if not diagonal:
            chosen += chosen >= rows[:, None]
        return (chosen + rows[:, None] * shape[1]).ravel()

    blocks = np.array_split(np.arange(shape[0]), min(shape[0] * in_degree // BLOCK + 1, shape[0]))
    return compress(map(keys, blocks), shape)


def symmetric_mask(num_neurons: int, dilution: float, *, seed: int | None = None) -> Tensor:
    """Return a sparse mask in which each pair of neurons is connected both ways or not at all.

    Args:
        num_neurons: The number of neurons. None of them is connected to itself.
        dilution: The probability that a pair is not connected, in [0, 1).
        seed: The seed of the random draws. By default it comes from torch's global generator.

    Example:
        >>> mask = symmetric_mask(20, dilution=0.5).to_dense()
        >>> torch.equal(mask, mask.T)
        True
    """
    from scipy.sparse import csr_array

    n = check_count("num_neurons", num_neurons)
    check_size((n, n), n * n * (1 - check_dilution(dilution)), bytes_each=10)
    drawn = random_keys((n, n), dilution, diagonal=True, seed=seed)
    half = compress((keys[keys % n > keys // n] for keys in drawn), (n, n))
    parts = half.values(), half.col_indices(), half.crow_indices()
    upper = csr_array(tuple(part.numpy() for part in parts), shape=(n, n))
    return _adopt(upper + upper.T)


def distance_mask(
    positions: ArrayLike,
    radius: float,
    *,
    probability: float | Callable[[Tensor], Tensor] = 1.0,
    sources: ArrayLike | None = None,
    period: ArrayLike | None = None,
    seed: int | None = None,
) -> Tensor:
    """Return a sparse mask that connects neurons within ``radius`` of each other.

    The time that it takes is linear in the number of such pairs, so keep the radius small.

    Args:
        positions: The positions of the neurons, of shape ``(out, dimensions)``, or ``(out,)`` on a
            line.
        radius: The greatest Euclidean length of a synapse.
        probability: The probability that such a pair is connected, drawn separately for each
            direction. It is a number, or a function of a tensor of distances, such as ``lambda d:
            torch.exp(-d / 2)``.
        sources: The positions of the presynaptic neurons. By default the neurons connect to each
            other, but not to themselves.
        period: The length after which space wraps around, as on a ring or a torus. It is one
            number, or one per dimension.
        seed: The seed of the random draws. By default it comes from torch's global generator.

    Example:
        >>> distance_mask(torch.arange(4), radius=1, period=4).to_dense().int().tolist()
        [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]]
    """
    from scipy.spatial import KDTree

    radius = check_number("radius", radius, 0)
    targets = _points("positions", positions, period)
    origins = targets if sources is None else _points("sources", sources, period)
    if origins.shape[1] != targets.shape[1]:
        raise ValueError(
            f"sources must have the {targets.shape[1]} dimensions of positions, "
            f"got {origins.shape[1]}"
        )
    shape, random = (len(targets), len(origins)), _generator(seed)
    tree = KDTree(origins, boxsize=period)

    def keys(rows: slice) -> Keys:
        block = KDTree(targets[rows], boxsize=period)
        pairs = block.sparse_distance_matrix(tree, radius, output_type="ndarray")
        pairs["i"] += rows.start
        if sources is None:
            pairs = pairs[pairs["i"] != pairs["j"]]
        kept = random.random(len(pairs)) < _chances(probability, pairs["v"])
        return np.sort((pairs["i"] * shape[1] + pairs["j"])[kept])

    within = tree.query_ball_point(targets, radius, return_length=True)
    if not callable(probability):
        check_size(shape, within.sum() * check_number("probability", probability, 0, 1))
    blocks = row_blocks(torch.from_numpy(np.append(0, within.cumsum())))
    return compress((keys(rows) for rows, _ in blocks), shape)


def from_edges(
    size: Size, *, pre: ArrayLike, post: ArrayLike, weights: ArrayLike | None = None
) -> Tensor:
    """Turn an edge list, such as a connectome, into a sparse matrix.

    Without ``weights`` the result is a mask. With them it is a matrix for ``set_weights``.

    Args:
        size: The shape ``(out, in)``, or a number N for ``(N, N)``.
        pre: The index of each synapse's presynaptic neuron, counted from 0.
        post: The index of its postsynaptic neuron.
        weights: One weight per synapse. If a pair is listed repeatedly, its weights are added.

    Example:
        >>> from_edges(2, pre=[0, 1, 0], post=[1, 0, 1], weights=[0.5, -1.0, 2.0]).to_dense()
        tensor([[ 0.0000, -1.0000],
                [ 2.5000,  0.0000]], dtype=torch.float64)
    """
    from scipy.sparse import coo_array

    shape, _ = _shape(size)
    rows, columns = _neurons("post", post, shape[0]), _neurons("pre", pre, shape[1])
    check_size(shape, len(rows))
    values = np.ones(len(rows), bool) if weights is None else _real("weights", weights)
    if not rows.shape == columns.shape == values.shape:
        raise ValueError(
            "pre, post and any weights must hold one value for each synapse, got shapes "
            f"{columns.shape}, {rows.shape}" + ("" if weights is None else f", {values.shape}")
        )
    return _adopt(coo_array((values, (rows, columns)), shape=shape).tocsr())


def check_dilution(dilution: float) -> float:
    """Refuse a fraction of absent synapses that is outside [0, 1)."""
    if not 0 <= check_number("dilution", dilution) < 1:
        raise ValueError(
            f"dilution is the fraction of absent synapses and must be in [0, 1), got {dilution}"
        )
    return float(dilution)


def random_keys(
    shape: tuple[int, ...], dilution: float, *, diagonal: bool, seed: int | None
) -> Iterator[Keys]:
    """Yield blocks of the flat indices of the synapses that survive dilution.

    The gaps between them are drawn from a geometric distribution, so an absent synapse costs no
    draw.
    """
    random, slots, last = _generator(seed), math.prod(shape), -1
    decay = -math.log(dilution) if dilution else math.inf
    while last < slots - 1:
        draws = min(int((slots - last) * (1 - dilution)) + 64, BLOCK)
        gaps = (random.standard_exponential(draws) / decay).clip(max=slots).astype(np.int64) + 1
        keys = last + gaps.cumsum()
        keys, last = keys[: keys.searchsorted(slots)], int(keys[-1])
        yield keys if diagonal else keys[keys % (shape[1] + 1) != 0]


def _generator(seed: int | None) -> np.random.Generator:
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    return np.random.default_rng(check_count("seed", seed, least=0))


def _shape(size: Size) -> tuple[tuple[int, int], bool]:
    """Return the shape for ``size``, and whether random synapses may lie on its diagonal."""
    if not isinstance(size, tuple | list):
        return (check_count("size", size),) * 2, False
    if len(size) != 2:
        raise ValueError(f"size must be a number of neurons or (out, in), got {size!r}")
    return (check_count("size[0]", size[0]), check_count("size[1]", size[1])), True


def _adopt(matrix: Any) -> Tensor:
    """Turn a sorted SciPy CSR matrix that nobody else holds into a tensor, without a copy."""
    check_size(matrix.shape, matrix.nnz)
    if not matrix.nnz:
        return as_matrix(matrix)
    pointers, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return csr(pointers.int(), columns.int(), values, matrix.shape)


def _array(values: ArrayLike) -> NDArray[Any]:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _real(name: str, values: ArrayLike) -> NDArray[Any]:
    array = _array(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}")
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64)
    check_finite(name, torch.from_numpy(array))
    return array


def _neurons(name: str, indices: ArrayLike, count: int) -> NDArray[np.int32]:
    array = _array(indices)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(
            f"{name} must be a flat list of integers, got {array.dtype} of shape {array.shape}; "
            "numpy.unique(names, return_inverse=True) numbers named neurons"
        )
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"{name} must number the neurons from 0 to {count - 1}, "
            f"got {array.min()} to {array.max()}"
        )
    return array.astype(np.int32, copy=False)


def _points(name: str, positions: ArrayLike, period: ArrayLike | None) -> NDArray[np.float64]:
    points = _real(name, positions).astype(np.float64, copy=False)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} must have shape (neurons, dimensions), got {points.shape}")
    points = points.reshape(len(points), -1)
    if period is None:
        return points
    lengths = _real("period", period)
    if lengths.shape not in ((), points.shape[1:]) or not (lengths > 0).all():
        raise ValueError(f"period must be a positive number, or one a dimension, got {period}")
    return points % lengths % lengths  # once can round a tiny negative up to the period itself


def _chances(
    probability: float | Callable[[Tensor], Tensor], distances: NDArray[np.float64]
) -> NDArray[Any]:
    if not callable(probability):
        return np.asarray(probability)
    chances = _array(probability(torch.from_numpy(distances.copy())))
    if chances.shape not in ((), distances.shape) or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError("probability must return one number in [0, 1] for each distance")
    return chances
