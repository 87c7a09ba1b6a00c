"""The linear algebra behind the closed forms: one small least-squares problem per neuron."""

import torch
from torch import Tensor

SCRATCH = 2**21
"""The most numbers that a batch of neurons' problems should hold."""

SUSPECT_PIVOT = 1e-8
"""A Cholesky pivot below this share of the diagonal hints at dependent patterns."""


def rows_of(flags: Tensor) -> tuple[Tensor, Tensor]:
    """Return the row pointers and column indices of a bool matrix's true entries."""
    return torch.nn.functional.pad(flags.sum(1).cumsum(0), (1, 0)), flags.nonzero()[:, 1]


def least_change(
    patterns: Tensor,
    residual: Tensor,
    pointers: Tensor,
    columns: Tensor,
    share: Tensor,
    ridge: float = 0.0,
    *,
    strict: bool = True,
) -> Tensor:
    """Return the Δw of least Σ_j Δw_ij² / share_ij for which Σ_j Δw_ij ξ_j^μ = residual_i^μ.

    Args:
        patterns: The presynaptic states ξ, of shape ``(count, inputs)``.
        residual: The wanted change of each potential, of shape ``(count, neurons)``.
        pointers: The row pointers of the synapses, in compressed sparse row format.
        columns: Their column indices.
        share: The inverse cost 1/c_ij of each synapse, or 0 for one that is fixed.
        ridge: A constant that is added to the diagonal of each neuron's correlation matrix.
        strict: Whether to refuse if a neuron has no such change, or to give it the least-squares
            solution.

    Returns:
        One float64 value per synapse, on the CPU.
    """
    inputs, wanted = (values.T.to("cpu", torch.float64) for values in (patterns, residual))
    inputs = inputs.contiguous()
    pointers = pointers.cpu()
    columns = columns.cpu()
    share = share.cpu()
    change = torch.zeros(len(columns), dtype=torch.float64, device="cpu")
    count, widths = len(patterns), pointers.diff()
    if count == 0:
        return change
    slots = torch.arange(max(int(widths.max()), 1), device="cpu")
    batch, dependent = max(SCRATCH // (count * max(len(slots), count)), 1), 0

    for first in range(0, len(widths), batch):
        neurons = slice(first, first + batch)
        used = slots < widths[neurons, None]  # shorter rows are padded with fixed synapses
        entries = slice(int(pointers[first]), int(pointers[first] + used.sum()))
        sources = columns.new_zeros(used.shape).masked_scatter_(used, columns[entries])
        scale = change.new_zeros(used.shape).masked_scatter_(used, share[entries].double().sqrt())
        system = (inputs[sources] * scale.unsqueeze(2)).mT
        solution, short = _shortest_solution(system, wanted[neurons].unsqueeze(2), ridge)
        change[entries] = (solution.squeeze(2) * scale)[used]
        dependent += short

    if dependent and strict:
        raise ValueError(
            f"for {dependent} of {len(widths)} neurons no weights put all {count} patterns on the "
            "margin, as they outnumber the plastic synapses or are linearly dependent there; store "
            "fewer patterns, keep more synapses, or pass strict=False for a least-squares fit"
        )
    return change


def _shortest_solution(system: Tensor, wanted: Tensor, ridge: float) -> tuple[Tensor, int]:
    """Return the minimum-norm solutions of a batch of systems, and how many are not exact."""
    correlation = system @ system.mT  # N times the reduced correlation matrix, eq. 2.50
    diagonal = correlation.diagonal(dim1=1, dim2=2).add_(ridge)
    factor, failed = torch.linalg.cholesky_ex(correlation)
    solution = system.mT @ torch.cholesky_solve(wanted, factor)
    if ridge and not failed.any():
        return solution, 0
    # The correlation matrix squares the condition number; a second pass wins the digits back.
    solution += system.mT @ torch.cholesky_solve(wanted - system @ solution, factor)

    pivots = factor.diagonal(dim1=1, dim2=2).square()
    suspect = (failed > 0) | ~(pivots > SUSPECT_PIVOT * diagonal).all(1)
    if not suspect.any():
        return solution, 0
    fit = torch.linalg.lstsq(system[suspect], wanted[suspect], rcond=1e-11, driver="gelsd")
    solution[suspect] = fit.solution
    errors = (system[suspect] @ fit.solution - wanted[suspect]).abs().amax((1, 2))
    return solution, int((errors > 1e-4 * wanted.abs().max()).sum())
