"""Which synapses exist."""

import torch
from torch import Tensor

from torch_hebb._checks import check_number


def check_dilution(dilution: float) -> float:
    """Refuse a fraction of absent synapses that is outside [0, 1)."""
    if not 0 <= check_number("dilution", dilution) < 1:
        raise ValueError(
            f"dilution is the fraction of absent synapses and must be in [0, 1), got {dilution}"
        )
    return float(dilution)


def random_mask(
    shape: tuple[int, ...], dilution: float, *, diagonal: bool, generator: torch.Generator
) -> Tensor:
    """A bool mask in which each synapse is absent with probability ``dilution``."""
    mask = torch.ones(shape, dtype=torch.bool, device="cpu")
    if dilution:
        mask.bernoulli_(1 - dilution, generator=generator)
    return mask if diagonal else mask.fill_diagonal_(False)


def random_rows(
    shape: tuple[int, ...], dilution: float, *, diagonal: bool, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The same distribution as :func:`random_mask`, as CSR row pointers and columns."""
    rows, width = shape
    pointers, columns = [0], []
    for row in range(rows):
        exists = torch.rand(width, generator=generator, device="cpu") >= dilution
        if not diagonal:
            exists[row] = False
        columns.append(exists.nonzero()[:, 0].int())
        pointers.append(pointers[-1] + len(columns[-1]))
    return torch.tensor(pointers, dtype=torch.int32, device="cpu"), torch.cat(columns)
