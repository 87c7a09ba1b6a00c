"""The trace theorem, eq. 6, along a run."""

import torch

import torch_hebb as th
from experiments import Claim, Result, new_figure
from torch_hebb import theory


def energy(nodes: int, steps: int, dt: float, rate: float, seed: int) -> Result:
    """Ė is read off the map's weights, and the eigenvalues of E Ė are computed as such."""
    generator = torch.Generator().manual_seed(seed)
    frequency, phase = 0.5 + 2 * torch.rand(2, nodes, generator=generator, dtype=torch.float64)
    observation = 1 + (dt * torch.arange(steps)[:, None] * frequency + phase).sin()
    laws = {
        "potential": th.rules.PlainHebbian(rate * dt),
        "kinetic": th.rules.DifferentialHebbian(rate / dt),
    }
    figure, panels = new_figure(columns=2)
    data, claims = {}, []
    for axes, (name, rule) in zip(panels, laws.items(), strict=True):
        causal = th.CausalMap(nodes, rule=rule, standardize=False, dtype=torch.float64)
        state, energies, sums = observation[0], [], []
        causal.observe(state)
        for seen in observation:
            weight, last, state = causal.weight.clone(), state, causal(state, seen, dt=dt)
            causal.observe(state)
            sums.append(torch.linalg.eigvals(weight @ (causal.weight - weight) / (rate * dt)).sum())
            energies.append(
                theory.kinetic_energy(weight, (state - last) / dt)
                if rule.differential
                else theory.potential_energy(weight, state)
            )
        direct, traced = torch.stack(energies), torch.stack(sums).real
        error = float((direct - traced).abs().max() / direct.abs().max())
        times = dt * torch.arange(steps)
        axes.plot(times, direct, label=f"{name} energy")
        axes.plot(times[::5], traced[::5], ".", label="sum of eigenvalues")
        axes.set(xlabel="time", title=type(rule).__name__)
        axes.legend()
        data[name] = {"energy": direct, "eigenvalue_sum": traced}
        text = f"Under {type(rule).__name__}, the eigenvalues of E Ė add up to the {name} energy."
        claims.append(Claim(text, f"largest relative error {error:.0e}", error < 1e-9))
    return Result(figure, data, claims)
