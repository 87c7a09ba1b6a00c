"""Diehl and Cook's network, on a few bars."""

import torch

from experiments.circuits import diehl_cook


def test_strong_inhibition_cannot_make_a_neuron_fire():
    cell = diehl_cook.build(2, 1.0, 0.05).populations["E"].model
    state = tuple(torch.tensor([value]) for value in (-10.0, 0.0, 0.0, 17.0 * 400, 20.0))
    for _ in range(20):
        fired, state = cell.step(state, torch.zeros(1), diehl_cook.DT)
        assert not fired
        assert -35 <= state[0] < 0


def test_its_neurons_come_to_tell_bars_apart():
    bars = 255 * torch.eye(4).repeat_interleave(196, 1)
    circuit = diehl_cook.build(12, 10.0, 0.2)
    diehl_cook.learn(circuit, bars.repeat(16, 1))
    weights = circuit.projections.pixels_to_E.layer.weight.view(12, 4, 196).mean(2)
    assert (weights.amax(0) > 2 * weights.mean()).all()
    winners = diehl_cook.responses(diehl_cook.frozen(circuit), bars).argmax(1)
    assert weights[winners].argmax(1).tolist() == [0, 1, 2, 3]
