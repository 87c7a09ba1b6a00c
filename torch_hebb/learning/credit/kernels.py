"""Credit assignment in a small chain, as compiled loops. Nothing here checks bounds."""

import numpy as np

from torch_hebb.kernels.jit import VECTORIZED, kernel
from torch_hebb.plasticity.kernels import combine, summarize
from torch_hebb.synapses.request import INPUTS

Array = np.ndarray
F = np.float32


@kernel(**VECTORIZED)
def pass_layer(
    credit: Array,
    rectified: Array | None,
    pre: Array,
    feedback: Array | None,
    mask: Array,
    rate: float,
    scale: float,
    power: float,
) -> tuple[float, Array, Array]:
    """Turn a layer's credit into its modulator, in place, and send that down its feedback.

    ``rectified`` is the output of a ReLU on the layer, if it has one.

    Returns:
        What :func:`summarize` gives, its sums, and the credit of the layer's input.
    """
    (samples, neurons), inputs = credit.shape, pre.shape[1]
    if rectified is not None:
        for sample in range(samples):
            for i in range(neurons):
                credit[sample, i] = credit[sample, i] if rectified[sample, i] > 0 else F(0)
    sums, heard = np.zeros(neurons + INPUTS + inputs, F), np.empty_like(pre)
    if feedback is not None:
        conducting, scratch = np.empty_like(feedback), np.empty(neurons, np.uint64)
        for i in range(neurons):
            for j in range(inputs):
                weight = feedback[i, j]
                conducting[i, j] = weight if mask[i, j] else F(0)
        for sample in range(samples):
            combine(credit[sample], 1.0, conducting, scratch, heard[sample])
    return summarize(credit, pre, rate, scale, power, sums), sums, heard
