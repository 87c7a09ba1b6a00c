import pytest
import torch

import torch_hebb as th
from torch_hebb import theory
from torch_hebb.rules import DifferentialHebbian, PlainHebbian


@pytest.mark.parametrize("rule", [PlainHebbian(), DifferentialHebbian()])
def test_trace_theorem_on_what_a_map_learns(rule):
    before, now = torch.randn(2, 4, dtype=torch.float64)
    causal = th.CausalMap(4, rule=rule, standardize=False, dtype=torch.float64)
    causal.observe(before)
    weight = causal.weight.normal_().fill_diagonal_(0).clone()
    causal.observe(now)
    velocity = causal.weight - weight
    energy = (
        theory.kinetic_energy(weight, now - before)
        if rule.differential
        else theory.potential_energy(weight, now)
    )
    torch.testing.assert_close(theory.trace_energy(weight, velocity), energy)
    torch.testing.assert_close(torch.linalg.eigvals(weight @ velocity).sum().real, energy)


def test_exact_edge_solves_its_equation():
    t = torch.linspace(0, 2, 2001, dtype=torch.float64)
    edge = theory.exact_edge(t, p=2 * t, q=-t, initial=1.0)
    torch.testing.assert_close(edge, (1 + t.square().exp()) / 2, rtol=1e-5, atol=0)


def test_exact_edge_outlasts_an_integral_that_overflows():
    t = torch.linspace(0, 200, 2001)
    ones = torch.ones(2001, 2)
    assert theory.exact_edge(t, -ones, ones)[-1].tolist() == pytest.approx([1, 1], abs=1e-2)


def test_exact_edge_matches_a_learning_network():
    dt, t = 0.005, torch.linspace(0, 3, 601, dtype=torch.float64)
    observation = torch.stack([1 + t.sin(), (2 * t).cos()], dim=1)
    rule, mask = DifferentialHebbian(rate=1 / dt), torch.tensor([[0, 0], [1, 0]])
    causal = th.CausalMap(2, rule=rule, mask=mask, standardize=False, dtype=torch.float64)
    states = causal.run(600, observation=observation[:-1], dt=dt, learn=True)
    inputs = observation - states
    p, q = theory.edge_coefficients(states[:, 0], inputs[:, 0], rest=inputs[:, 1])
    assert abs(causal.weight[1, 0]) > 0.05
    torch.testing.assert_close(
        causal.weight[1, 0], theory.exact_edge(t, p, q)[-1], atol=0.015, rtol=0
    )


def test_novelty_is_the_predictable_part():
    noise, drift = torch.randn(2, 4000, 6, generator=torch.Generator().manual_seed(0))
    edges = noise.cumsum(1) + (drift.cumsum(1) - drift)
    martingale, novelty = theory.split_novelty(edges, drift[..., None])
    torch.testing.assert_close(martingale + novelty, edges)
    assert (novelty.diff(dim=1) - drift[:, :-1]).std() < 0.05
    assert (martingale - noise.cumsum(1)).std() < 0.1


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="more runs"):
        theory.split_novelty(torch.zeros(2, 5))
    with pytest.raises(ValueError, match="one row for each"):
        theory.exact_edge(torch.zeros(3), torch.zeros(4), torch.zeros(4))
