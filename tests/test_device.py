"""The plain path on a simulated device. No real one has been tried."""

import copy

import pytest
import torch
from torch import nn

import torch_hebb as th
from tests.simulated_device import DEVICE, SimulatedDevice


def stack(depth, last=th.Choice, **options):
    hidden = [
        th.DilutedLinear(6, 6, dilution=0.3, activation=nn.ReLU(), **options) for _ in range(depth)
    ]
    return nn.Sequential(*hidden, th.DilutedLinear(6, 3, activation=last()))


def guess(model, x):
    th.reinforce(model, model(x).argmax(1) == 0)


def graded(model, x):
    th.reinforce(model, model(x)[:, 0] / 2)


def regress(model, x):
    model(x)
    model.teach(x[:, :3])
    th.reinforce(model, 1)


def through_optimizer(model, x):
    optimizer = th.LocalOptimizer(model)
    optimizer.collect(model(x).argmax(1) == 0)
    optimizer.step()


STEPS = {
    "right or wrong": (lambda depth: th.Feedback(stack(depth)), guess),
    "graded reward": (lambda depth: th.Feedback(stack(depth)), graded),
    "regression": (lambda depth: th.Feedback(stack(depth, nn.Identity)), regress),
    "optimizer": (lambda depth: th.Feedback(stack(depth)), through_optimizer),
    "perturbation": (lambda depth: th.Perturbation(stack(depth), probes=2), guess),
    "constraints": (
        lambda depth: th.Feedback(stack(depth, excitatory=0.8, noise=0.1, cost=torch.ones(6, 6))),
        guess,
    ),
    "no wrapper": (
        lambda depth: nn.Sequential(*(th.DilutedLinear(6, 6) for _ in range(depth))),
        graded,
    ),
}


@pytest.mark.parametrize("depth", [2, 8])
@pytest.mark.parametrize("name", STEPS)
def test_a_step_reads_at_most_five_times_and_learns_as_on_the_cpu(name, depth):
    (make, step), batches = STEPS[name], torch.randn(3, 5, 6)
    twin = copy.deepcopy(model := make(depth))
    with SimulatedDevice() as device:
        model.to(DEVICE)
        for x in batches:
            x = x.to(DEVICE)
            device.reads.clear()
            step(model, x)
        assert 0 < len(device.reads) <= 5
    with th.use_compiled(False):
        for x in batches:
            step(twin, x)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_errors_come_at_once_and_change_nothing():
    with SimulatedDevice():
        model, x = th.Feedback(stack(2)).to(DEVICE), torch.randn(5, 6).to(DEVICE)
        guess(model, x)
        before = {name: each.clone() for name, each in model.state_dict().items()}
        with pytest.raises(ValueError, match="must be finite"):
            model(x / 0)
        assert all(torch.equal(each, before[name]) for name, each in model.state_dict().items())
        model(x)
        model[2].feedback.fill_(torch.inf)
        with pytest.raises(th.DivergenceError):
            th.reinforce(model, 1)
        assert all(torch.equal(each, before[name]) for name, each in model.named_parameters())
