"""Normal random numbers from a loop without branches, which LLVM turns into vector code.

Synaptic noise is most of the work in a trial-and-error step, and NumPy's ziggurat makes one number
at a time. This is the Box-Muller transform of SplitMix64, whose n-th output is a hash of n.
"""

import math

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from torch_hebb.kernels.jit import kernel

_INCREMENT = u64(0x9E3779B97F4A7C15)
_ROOT_HALF = 0x3F3504F3  # the bits of √½ in float32


@kernel(inline="always")
def _splitmix(z: u64) -> u64:
    """Steele, Lea and Flood's generator, as a function of its counter."""
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@kernel(inline="always")
def _log(x: f32) -> f32:
    """ln x = e ln 2 + 2 artanh((m − 1)/(m + 1)), where x = 2^e m and √½ ≤ m < √2."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(bits - _ROOT_HALF) >> 23
    mantissa = np.int32(bits - (exponent << 23)).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    q = s * s
    series = f32(2) + q * (f32(2 / 3) + q * (f32(2 / 5) + q * f32(2 / 7)))
    return f32(np.int32(exponent)) * f32(math.log(2)) + s * series


@kernel(inline="always")
def _cos_sin(x: f32) -> tuple[f32, f32]:
    """Return cos 4x and sin 4x for |x| ≤ π/4, by Taylor's series and doubling the angle twice."""
    q = x * x
    cos = f32(1) - q * (f32(1 / 2) - q * (f32(1 / 24) - q * (f32(1 / 720) - q * f32(1 / 40320))))
    sin = x - x * q * (f32(1 / 6) - q * (f32(1 / 120) - q * (f32(1 / 5040) - q * f32(1 / 362880))))
    cos, sin = cos * cos - sin * sin, f32(2) * cos * sin
    return cos * cos - sin * sin, f32(2) * cos * sin


@kernel(error_model="numpy", fastmath={"contract"})
def draw_normal(out: np.ndarray, count: int, counter: np.ndarray) -> None:
    """Write at least ``count`` independent N(0, 1) numbers to the start of ``out``.

    They have float32 precision and reach 6.6 standard deviations. ``out`` needs room for ``count``
    rounded up to a multiple of 32. ``counter`` holds one uint64, the generator's whole state.
    """
    pairs = (count + 31) // 32 * 16
    state = counter[0]
    for i in range(pairs):
        state += _INCREMENT
        bits = _splitmix(state)
        uniform = (f32(np.int32(bits >> u64(33))) + f32(0.5)) * f32(2.0**-31)
        radius = np.sqrt(f32(-2) * _log(uniform))
        cos, sin = _cos_sin(f32(np.int32(bits)) * f32(math.pi / 4 * 2.0**-31))
        # Unsigned indices spare Numba's test for negative ones, which would stop the vectoriser.
        out[u64(i)] = radius * cos
        out[u64(pairs + i)] = radius * sin
    counter[0] = state
