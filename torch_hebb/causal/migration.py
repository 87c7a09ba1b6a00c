"""The sums of a solved map of the first release, converted to today's moments."""

import numpy as np

from torch_hebb.causal.moments import Moments, reciprocal

RELEASED_BLOCK = 1024
"""How many rows the first release held before it summed them."""


def released_moments(sums: np.ndarray, origin: np.ndarray, depth: int, changes: bool) -> Moments:
    """Return the moments, as of one trial, of the rows in ``sums``.

    ``sums`` holds Σ 1, Σ a, Σ a² and Σ ab for each pair of terms, over the rows that had both. The
    terms were Δx(t), then x(t − 1) − ``origin`` unless the signal was changes, then Δx(t − 1), ....
    """
    n, counts = len(origin), sums[0]
    moments, rows = Moments.empty(n, depth), counts.max()
    if not rows:
        return moments
    mean, square, product = sums[1:] * reciprocal(counts)
    deviation = np.sqrt((square - mean**2).clip(min=0))
    correlation = (product - mean * mean.T) * reciprocal(deviation * deviation.T)
    values, vectors = np.linalg.eigh(correlation)  # pairs from different rows may not fit together
    root = deviation.diagonal()[:, None] * vectors * np.sqrt(values.clip(min=max(-values[0], 0)))

    in_terms = np.eye(depth + 1, len(counts) // n)
    if not changes:  # x(t) = Δx(t) + x(t − 1), and x(t − k − 1) = x(t − k) − Δx(t − k)
        in_terms[:, 1], in_terms[2:, 2:] = 1, -np.tri(depth - 1, len(in_terms.T) - 2)
    convert = np.kron(in_terms, np.eye(n))
    moments.scatter[:-1, :-1] = rows * (convert @ root) @ (convert @ root).T
    moments.open_mean[:-1] = convert @ mean.diagonal() + np.tile(origin * (not changes), depth + 1)
    return moments._replace(pairs=counts[:n, n : 2 * n].copy(), open_length=np.array(rows))
