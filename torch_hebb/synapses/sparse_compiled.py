"""The fast path of the sparse products, for float32 on the CPU, on as many threads as torch has."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_hebb import _host, _large, kernels
from torch_hebb.kernels.threads import run_together
from torch_hebb.synapses import bitwise

LANES = 16
"""The samples in a cache line of float32, and in the widest vector."""

WORTH_LOADING = 2**16
"""From this many synapses on, the loops repay the loading of Numba."""

WORTH_A_THREAD = 2**16
"""A thread gets at least this many synapses, as it takes some time to wake."""

_kept = threading.local()


@functools.cache
def _loops() -> Any:
    from torch_hebb.synapses import sparse_kernels

    return sparse_kernels


class Rows(NamedTuple):
    """Compressed rows as arrays that the kernels, which check no bounds, can take."""

    pointers: np.ndarray
    columns: np.ndarray
    inputs: int

    @classmethod
    def of(cls, synapses: Any, *tensors: Tensor) -> Self | None:
        """Return the rows of sparse synapses, if the kernels can serve them and these tensors."""
        if not all(bitwise.is_plain(each) and each.dtype is torch.float32 for each in tensors):
            return None
        pointers, columns = _host.array(synapses.row_pointers), _host.array(synapses.columns)
        if pointers is None or columns is None or pointers[-1] != len(columns):
            return None
        suits = pointers.dtype == columns.dtype == np.int32
        if not (suits and kernels.worth_loading(len(columns) >= WORTH_LOADING)):
            return None
        return cls(pointers, columns, synapses.in_features)

    @property
    def neurons(self) -> int:
        return len(self.pointers) - 1

    def runs(self) -> list[tuple[int, int]]:
        """Return a run of neurons for each thread, with about equally many synapses in each."""
        if (threads := self._threads()) == 1:
            return [(0, self.neurons)]
        shares = np.arange(1, threads, dtype=np.int64) * len(self.columns) // threads
        cuts = [0, *self.pointers.searchsorted(shares.astype(np.int32)).tolist(), self.neurons]
        return list(zip(cuts, cuts[1:], strict=False))  # noqa: RUF007

    def weigh(self, values: Tensor, pre: Tensor) -> Tensor:
        """Return Σ_j values_ij pre_j."""
        x, shape = _rows(pre, self.inputs), (len(pre), self.neurons)
        sums = (
            _large.empty(shape) if math.prod(shape) >= _large.LARGE else np.empty(shape, np.float32)
        )
        whole = len(x) - len(x) % LANES * (len(x) % LANES <= 4)  # a few more go in a narrow block
        for width, some in (LANES, slice(whole)), (4, slice(whole, None)):
            if len(x[some]) == 1:
                self._each(_loops().weigh_one, self._values(values), x[-1], sums[-1])
            elif len(x[some]):
                packed = self._packed(x[some], width)
                self._each(_loops().WEIGH[width], self._values(values), packed, sums[some])
        return torch.from_numpy(sums)

    def weigh_back(self, values: Tensor, post: Tensor) -> Tensor:
        """Return Σ_i post_i values_ij. Each thread adds into sums of its own."""
        rows, loops, runs = _rows(post, self.neurons), _loops(), self.runs()
        single = len(rows) == 1
        sent = rows[0] if single else self._packed(rows, LANES)
        shape = (self.inputs,) if single else (len(sent), self.inputs, LANES)
        loop, arrays = loops.weigh_back_one if single else loops.weigh_back, self._values(values)

        def part(sums: np.ndarray, start: int, stop: int) -> np.ndarray:
            sums.fill(0)
            loop(arrays, self.pointers, self.columns, sent, sums, start, stop)
            return sums

        own = _scratch((len(runs), *shape), "outputs")
        sums, *others = run_together(
            [functools.partial(part, own[k], *run) for k, run in enumerate(runs)]
        )
        if single:
            return torch.from_numpy(sum(others, sums.copy())[None])
        heard = np.empty((len(rows), self.inputs), np.float32)

        def gather(blocks: slice, samples: slice) -> None:
            for other in others:
                sums[blocks] += other[blocks]
            loops.unpack(sums[blocks], heard[samples])

        self._by_blocks(gather, len(sums), LANES)
        return torch.from_numpy(heard)

    def outer(self, post: Tensor, pre: Tensor) -> Tensor:
        """Return Σ_samples post_i pre_j."""
        change = np.empty(len(self.columns), np.float32)
        sides = self.by_neuron(_rows(post, self.neurons), _rows(pre, self.inputs))
        self._each(_loops().outer, change, *sides)
        return torch.from_numpy(change)

    def by_neuron(self, post: np.ndarray, pre: np.ndarray) -> list[np.ndarray]:
        """Return both sides as ``(neurons, samples)``, with one sample or whole vectors of them."""
        if len(post) != len(pre):
            raise ValueError(
                f"both sides must have the same samples, got {len(post)} and {len(pre)}"
            )
        if len(post) == 1:
            return [post.reshape(-1, 1), pre.reshape(-1, 1)]
        width = max(len(post) + -len(post) % LANES, LANES)
        sides = {"outputs": post, "inputs": pre}
        blocks = [_scratch((1, side.shape[1], width), use) for use, side in sides.items()]
        jobs = [
            functools.partial(_loops().pack, *pair)
            for pair in zip((post, pre), blocks, strict=True)
        ]
        for some in [jobs] if self._threads() > 1 else [jobs[:1], jobs[1:]]:
            run_together(some)
        return [each[0] for each in blocks]

    def _each(self, loop: Callable[..., None], values: np.ndarray, *arrays: np.ndarray) -> None:
        call = functools.partial(loop, values, self.pointers, self.columns, *arrays)
        run_together([functools.partial(call, *run) for run in self.runs()])

    def _values(self, values: Tensor) -> np.ndarray:
        return _rows(values[None], len(self.columns))[0]

    def _packed(self, rows: np.ndarray, width: int) -> np.ndarray:
        """Return ``(samples, neurons)`` as ``(blocks, neurons, width)``, in scratch space."""
        packed = _scratch((math.ceil(len(rows) / width), rows.shape[1], width), "inputs")
        self._by_blocks(
            lambda blocks, samples: _loops().pack(rows[samples], packed[blocks]), len(packed), width
        )
        return packed

    def _by_blocks(self, work: Callable[[slice, slice], None], count: int, width: int) -> None:
        """Give each thread some blocks, and the samples in them."""
        step = math.ceil(count / self._threads())
        cuts = [(k, k + step) for k in range(0, count, step or 1)]
        run_together(
            [functools.partial(work, slice(a, b), slice(a * width, b * width)) for a, b in cuts]
        )

    def _threads(self) -> int:
        return max(min(torch.get_num_threads(), len(self.columns) // WORTH_A_THREAD), 1)


def _scratch(shape: tuple[int, ...], use: str) -> np.ndarray:
    """Return an array that holds until this thread asks for the same use again.

    It starts on a cache line, so that no vector spans two. New memory would cost a page fault for
    every 1,024 numbers, which is more than a sparse product of them.
    """
    size, kept = math.prod(shape), vars(_kept)
    if (space := kept.get(use)) is None or len(space) < size:
        space = _large.empty((size,))
        kept[use] = space if size < _large.LARGE else None
    return space[:size].reshape(shape)


def _rows(values: Tensor, width: int) -> np.ndarray:
    if values.ndim != 2 or values.shape[1] != width:
        raise ValueError(f"expected rows of {width} values, got shape {tuple(values.shape)}")
    return values.detach().contiguous().numpy()
