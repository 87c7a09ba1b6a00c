"""The rules of a causal map, step after step."""

import numpy as np

from torch_hebb.kernels.jit import kernel


@kernel()
def learn_in_turn(
    weight: np.ndarray,
    mask: np.ndarray,
    post: np.ndarray,
    known: np.ndarray,
    pre: np.ndarray,
    rates: np.ndarray,
    decay: float,
    corrects: bool,
) -> None:
    """Δw_ij = rate · ((post_i − h_i) pre_j − decay · w_ij), with h = W pre if it ``corrects``.

    Each row of ``post``, ``known``, ``pre`` and ``rates`` is a step. An unknown post only decays.
    """
    for t in range(len(rates)):
        for i in range(weight.shape[0]):
            error = 0.0
            if known[t, i]:
                error += post[t, i]
                if corrects:
                    for j in range(weight.shape[1]):
                        error -= weight[i, j] * pre[t, j]
            for j in range(weight.shape[1]):
                if mask[i, j]:
                    weight[i, j] += rates[t] * (error * pre[t, j] - decay * weight[i, j])
