"""Each neuron model against its equation, in one neuron and without synapses."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from torch_hebb.neurons import LIF, AdaptiveLIF, ConductanceLIF, Izhikevich, Leaky, spike


def run(model, current, seconds, dt):
    """Return the output at each step, and the last state."""
    like = current[0] if isinstance(current, tuple) else current
    state, outputs = tuple(like * 0 + value for value in model.rest().values()), []
    for _ in range(round(seconds / dt)):
        output, state = model.step(state, current, dt)
        outputs.append(output)
    return torch.stack(outputs), state


def intervals(spikes, dt):
    return spikes.nonzero()[:, 0].diff() * dt


def test_a_spike_is_exact_and_has_the_stated_slope():
    excess = torch.tensor([-0.9, 0.0, 0.1], requires_grad=True)
    assert spike(excess).tolist() == spike(excess.detach()).tolist() == [0, 0, 1]
    assert_close(torch.autograd.grad(spike(excess).sum(), excess)[0], torch.tensor([0.01, 1, 0.25]))


@pytest.mark.parametrize(("dt", "refractory"), [(0.0001, 0.002), (0.001, 0.0), (0.001, 0.0045)])
def test_the_interval_of_a_lif_is_the_first_step_after_the_exact_one(dt, refractory):
    currents = torch.tensor([0.99, 1.2, 3.0], dtype=torch.float64)
    spikes, _ = run(LIF(reset=-0.5, refractory=refractory), currents, 0.15, dt)
    assert not spikes[:, 0].any()
    for own, current in zip(spikes.T[1:], currents[1:], strict=True):
        exact = refractory + 0.02 * math.log((current + 0.5) / (current - 1))
        assert intervals(own, dt)[-1] == pytest.approx(math.ceil(exact / dt) * dt)


def test_adaptation_raises_the_threshold_and_without_it_the_neuron_is_plain():
    model = AdaptiveLIF(adaptation=torch.tensor([0.0, 0.1]), tau_adaptation=0.5)
    spikes, (_, _, a) = run(model, torch.full((2,), 2.0), 0.3, 0.001)
    assert spikes[:, 0].equal(run(LIF(), torch.tensor(2.0), 0.3, 0.001)[0])
    assert intervals(spikes[:, 1], 1)[-1] > 1.5 * intervals(spikes[:, 1], 1)[0]
    ages = 0.001 * torch.arange(299, -1, -1)
    assert_close(a[1], 0.1 * (spikes[:, 1] * torch.exp(-ages / 0.5)).sum())


def test_conductances_follow_their_equation():
    def slopes(_, y):
        v, g_e, g_i = y
        dv = (-v + g_e * (6 - v) + g_i * (-2 - v)) / 0.02
        return dv, (3 / 6 - g_e) / 0.005, (4 / 2 - g_i) / 0.01

    _, (v, _, *g) = run(ConductanceLIF(), (torch.tensor(3.0), torch.tensor(4.0)), 0.02, 0.00002)
    exact = solve_ivp(slopes, (0, 0.02), [0, 0, 0], rtol=1e-8).y[:, -1]
    assert [v, *g] == pytest.approx(exact, rel=0.01)


def test_izhikevichs_cells_fire_when_a_fine_integration_does():
    def slopes(_, y, a):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + 10, a * (0.2 * y[0] - y[1])

    def peak(_, y, a):
        return y[0] - 30

    peak.terminal = True
    model = Izhikevich(a=torch.tensor([0.02, 0.1]), d=torch.tensor([8.0, 2.0]))
    spikes, _ = run(model, torch.full((2,), 10.0), 0.08, 0.00005)
    for own, a, d in zip(spikes.T, (0.02, 0.1), (8, 2), strict=True):
        y, now = [-65, -13], 0
        for step in own.nonzero()[:3, 0]:
            found = solve_ivp(slopes, (now, 200), y, args=(a,), events=peak, rtol=1e-7)
            y, now = [-65, found.y[1, -1] + d], found.t[-1]
            assert 0.05 * (step + 1) == pytest.approx(now, rel=0.06)
    assert 3 <= spikes[:, 0].sum() < spikes[:, 1].sum() / 3


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: LIF(tau=0), "tau of LIF must be positive"),
        (lambda: LIF(reset=1), "threshold − reset of LIF must be positive"),
        (lambda: LIF(refractory=torch.tensor([0, -1])), "must be non-negative"),
        (lambda: AdaptiveLIF(adaptation=math.nan), "must be finite"),
        (lambda: ConductanceLIF(reversal_i=0), "reversal_i"),
        (lambda: LIF(tau=torch.ones(3)).check(4, 0.001), "each of the 4 neurons"),
        (lambda: Izhikevich().check(4, 0.01), "at most 0.001 s"),
        (lambda: Leaky(tau=0.005).check(4, 0.01), "tau − dt"),
    ],
)
def test_bad_parameters_are_refused(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()
