"""Winners at each position of a convolution: the compiled loop against topk and against a copy.

A copy reads and writes each value once, which is the least that any method can do.
"""

from collections.abc import Iterator

import torch

import torch_hebb as th
from experiments.benchmarks import Ratio, race


def run(quick: bool) -> Iterator[Ratio]:
    torch.manual_seed(0)
    drive, winners = torch.randn(4, 28, 28, 256), th.KWinners(6)

    def compiled() -> None:
        winners(drive)

    def plain() -> None:
        with th.use_compiled(False):
            winners(drive)

    work, seconds = "6 winners of 256, at 3,136 positions", 0.05 if quick else 1.5
    yield Ratio(work, "plain path", *race(compiled, plain, seconds=seconds))
    yield Ratio(work, "a copy", *race(compiled, drive.clone, seconds=seconds))
