"""A causal map of 8 nodes: time and memory against the length of the series.

The bound is lag-1 least squares by the normal equations, with the whole series in memory and no
missing values. The map also fits a second lag and a trend, and looks for gaps and trials.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_hebb as th
from experiments.benchmarks import Ratio, isolated, peak_memory, race, threads

NODES, CHUNK = 8, 10_000


def run(quick: bool) -> Iterator[Ratio | str]:
    rows, seconds = (10_000, 0.05) if quick else (1_000_000, 2.0)
    series = torch.randn(rows, NODES, generator=torch.Generator().manual_seed(0))
    tenth, rule = series[: rows // 10], th.rules.ErrorCorrecting()
    for name, options in {"default": {}, "error-correcting": {"rule": rule}}.items():
        calls = (partial(_observe, part, **options) for part in (series, tenth))
        long, short = race(*calls, seconds=seconds)
        yield Ratio(f"{name}, {rows:,} rows", f"10 times {len(tenth):,} rows", long, 10 * short)

    one, bound = race(partial(_observe, tenth), partial(_least_squares, tenth), seconds=seconds)
    yield Ratio(f"default, {len(tenth):,} rows", "bound: plain least squares", one, bound)
    with threads(2):
        (two,) = race(partial(_observe, tenth), seconds=seconds / 2)
        yield Ratio(f"default, {len(tenth):,} rows", "1 thread", two, one)

    few = series[: rows // 100]
    fast, plain = race(
        partial(_observe, few, rule=rule), partial(_plain, few, rule), seconds=seconds
    )
    yield Ratio(f"error-correcting, {len(few):,} rows", "the plain path", fast, plain)

    for length in () if quick else (rows // 10, rows):
        state, peak = isolated(_memory, length)
        yield f"after {length:>9,} rows: state {state:,} bytes, process peak {peak / 1e6:.1f} MB"


def _observe(series: Tensor, **options: Any) -> None:
    th.CausalMap(NODES, **options).observe(series)


def _plain(series: Tensor, rule: th.rules.Rule) -> None:
    with th.use_compiled(False):
        _observe(series, rule=rule)


def _least_squares(series: Tensor) -> Tensor:
    values = series.double() - series.mean(0)
    return torch.linalg.solve(values[:-1].T @ values[:-1], values[:-1].T @ values[1:])


def _memory(rows: int) -> tuple[int, int]:
    causal = th.CausalMap(NODES)
    for _ in range(rows // CHUNK):
        causal.observe(torch.randn(CHUNK, NODES))
    return sum(tensor.nbytes for tensor in causal.state_dict().values()), peak_memory()
