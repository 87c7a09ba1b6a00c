import gc
import weakref

import numpy as np
import pytest
import torch
from torch import nn

import torch_hebb as th
from tests.agents.toys import Spot, plain_passes, snapshot
from torch_hebb.agents.compiled import stack
from torch_hebb.agents.normalizers import Standardizer


def layers(agent):
    return [module for module in agent.modules() if isinstance(module, th.PlasticLayer)]


def assert_close(first, second):
    torch.testing.assert_close(snapshot(first), snapshot(second), rtol=1e-3, atol=1e-5)


def test_the_compiled_step_is_the_default(make):
    assert plain_passes(make(), 5) == 0


def assert_paths_agree(make):
    plain, mixed = make(), make()
    with th.use_compiled(False):
        plain.learn(24)
    for steps, wanted in [(10, True), (3, False), (11, True)]:
        with th.use_compiled(wanted):
            assert (plain_passes(mixed, steps) == 0) == wanted
    assert_close(mixed, plain)
    for ours, theirs in zip(layers(mixed), layers(plain), strict=True):
        torch.testing.assert_close(ours.activity().post, theirs.activity().post, rtol=0, atol=1e-4)


def test_the_paths_agree_and_take_over_from_each_other_in_mid_episode(make, caplog):
    assert_paths_agree(make)
    assert not caplog.records


def linear(inputs, outputs, activation=None, **options):
    return th.DilutedLinear(inputs, outputs, activation=activation or nn.Identity(), **options)


def conv(inputs, outputs, size, **options):
    return th.DilutedConv2d(inputs, outputs, size, activation=nn.Tanh(), **options)


def with_gains(norm):
    for values in norm.parameters():
        nn.init.uniform_(values, 0.5, 1.5)
    return norm


def rnn(inputs, outputs, **options):
    return th.DilutedRNN(inputs, outputs, tau=(1.0, 5.0), dt=1.0, stateful=True, **options)


def between(*modules):
    return [nn.Flatten(), linear(84, 6), *modules, linear(6, 2)]


def after_convolution(*modules):
    first = conv(2, 4, 2)
    with torch.no_grad():
        size = nn.Sequential(first, *modules)(torch.zeros(1, 2, 6, 7)).numel()
    return [first, *modules, nn.Flatten(), linear(size, 2)]


STACKS = {
    "one layer": lambda: [linear(84, 2)],
    "rectifiers": lambda: between(nn.LeakyReLU(0.2), linear(6, 6, nn.ReLU(), dilution=0.3)),
    "squashing": lambda: between(nn.Tanh(), nn.Sigmoid(), linear(6, 6, th.Tanh(2.0))),
    "clamps": lambda: between(nn.Hardtanh(-0.5, 1), linear(6, 6), nn.ReLU6()),
    "exponential": lambda: between(nn.ELU(0.5), nn.SELU(), nn.Softplus(2, 1)),
    "gated": lambda: between(nn.GELU(), nn.SiLU(), nn.GELU("tanh"), nn.Mish()),
    "norms": lambda: between(with_gains(nn.LayerNorm(6)), nn.Tanh(), nn.GroupNorm(2, 6)),
    "root mean square": lambda: between(with_gains(nn.RMSNorm(6))),
    "nested": lambda: between(nn.Sequential(nn.ReLU(), nn.Sequential(linear(6, 6)))),
    "frozen above": lambda: between(linear(6, 6, nn.Tanh(), plastic=False)),
    "frozen below": lambda: [linear(84, 6, nn.Tanh(), plastic=False), linear(6, 2)],
    "partly frozen": lambda: between(linear(6, 6, plastic=torch.rand(6, 6).tril(-1) > 0)),
    "strides": lambda: after_convolution(conv(4, 3, (2, 3), stride=2, padding=1, dilution=0.3)),
    "reflection": lambda: after_convolution(
        conv(4, 3, 2, padding="same", dilation=(1, 2), padding_mode="reflect")
    ),
    "one position": lambda: after_convolution(conv(4, 3, (5, 6))),
    "image norms": lambda: after_convolution(
        with_gains(nn.GroupNorm(2, 4)), nn.Tanh(), with_gains(nn.LayerNorm([5, 6]))
    ),
    "pooling": lambda: after_convolution(
        nn.MaxPool2d(2, 1, 1), nn.AvgPool2d(3, 2, 1, ceil_mode=True)
    ),
    "adaptive": lambda: after_convolution(nn.AdaptiveMaxPool2d(4), nn.AdaptiveAvgPool2d((3, 2))),
    "unflattened": lambda: [nn.Unflatten(1, (2, 6, 7)), *after_convolution()],
    "recurrent": lambda: between(nn.Tanh(), rnn(6, 6, activation=nn.Sigmoid()), rnn(6, 6)),
    "reservoir": lambda: between(rnn(6, 6, plastic=False)),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_users_stack_is_compiled_and_agrees_with_the_plain_path(name):
    def make():
        torch.manual_seed(0)
        network = nn.Sequential(*STACKS[name]())
        agent = th.Agent(Spot(), network, critic=linear(84, 1), rate=0.01, seed=0)
        with th.use_compiled(False):  # the first input is zero, so that rounding decides its step
            return agent.learn(3)

    assert_paths_agree(make)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_users_own_rule_with_weight_decay_is_compiled_and_agrees(fixed):
    def make():
        torch.manual_seed(0)
        rule = th.rules.NormalizedThreeFactor(0.01, decay=0.003, window=5)
        network = th.Feedback(nn.Sequential(*between(nn.Tanh())), rule=rule, fixed=fixed)
        return th.Agent(Spot(), network, critic=linear(84, 1), seed=0)

    assert_paths_agree(make)


CHANGES = {
    "rule": lambda network: setattr(network[1], "hebbian", th.rules.NormalizedThreeFactor(0.1)),
    "module": lambda network: network.__setitem__(2, nn.Tanh()),
    "option": lambda network: setattr(network[2], "negative_slope", 0.5),
    "memory": lambda network: setattr(network[1].weight, "data", 2 * network[1].weight.data),
    "wiring": lambda network: network[1].plastic.data[:3].fill_(False),
    "gains": lambda network: network[3].requires_grad_(False),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_between_two_calls_reaches_the_compiled_step(change):
    agents = []
    for wanted in (True, False):
        torch.manual_seed(0)
        network = nn.Sequential(*between(nn.LeakyReLU(), nn.LayerNorm(6)))
        agents.append(agent := th.Agent(Spot(), network, critic=linear(84, 1), rate=0.01, seed=0))
        with th.use_compiled(wanted):
            CHANGES[change](agent.learn(4).learner.actor.network)
            assert (plain_passes(agent, 6) == 0) == wanted
    assert_close(*agents)


def test_a_loop_of_ones_own_does_not_translate_at_every_step_and_keeps_none_alive(monkeypatch):
    agent, made = th.Agent("CartPole-v1", recurrent=True, hidden=(4, 4)), []
    translate = stack.Translation
    monkeypatch.setattr(stack, "Translation", lambda *given: made.append(1) or translate(*given))
    counts = []
    for _ in range(4):
        agent.start(np.zeros(4))
        agent.step(np.ones(4), 1.0)
        agent.act(np.ones(4))
        counts.append(len(made))
    assert counts[1] == counts[-1] > 0
    layer = weakref.ref(layers(agent)[0])
    del agent
    gc.collect()
    gc.collect()
    assert layer() is None


def test_the_compiled_standardizer_agrees_exactly(monkeypatch):
    readings = np.random.default_rng(0).normal(size=(60, 3)) * [0, 1, 1e6]
    readings[40, 1], readings[50, 0] = 1e3, 1
    plain, fast, calls = Standardizer(3), Standardizer(3), []
    monkeypatch.setattr(fast, "update", lambda x: calls.append(x) or Standardizer.update(fast, x))
    for reading in readings:
        plain.update(reading)
        np.testing.assert_array_equal(fast.see(reading)[0], plain.standardize(reading))
    assert len(calls) == 34  # the first 32, the wild one, and a constant feature's first change


def test_a_compiled_norm_rounds_alike_wherever_its_arrays_lie():
    from torch_hebb.agents.compiled import neurons, program

    def normalized(x, gap):
        block, unused = np.zeros((2, len(x) + gap), np.float32), program.NO_VECTOR
        block[0, : len(x)] = x
        arrays = *block[:, : len(x)], unused, unused, unused
        rest = (1e-5, 1.0), 0, program.NO_PLACES, np.zeros((1, 1), np.float32)
        neurons.normalize(stage := program.Stage(program.NORM, *arrays, *rest))
        return stage.y.tolist()

    for size in range(2, 100):
        x = np.random.default_rng(size).normal(size=size)
        assert normalized(x, gap=0) == normalized(x, gap=1000)


EDITS = {
    "uses noise": lambda layer: setattr(layer, "noise", 0.5),
    "uses bounds": lambda layer: setattr(layer, "bounds", (-0.01, 0.01)),
    "absent": lambda layer: [each[:, ::2].fill_(False) for each in (layer.mask, layer.plastic)],
    "has a hook": lambda layer: layer.register_forward_hook(lambda _, x, y: 2 * y),
}


@pytest.mark.parametrize("reason", EDITS)
def test_an_option_outside_the_allow_list_takes_the_plain_path_and_says_why(make, reason, caplog):
    agent = make().learn(3)
    EDITS[reason](layers(agent)[-1])
    assert plain_passes(agent, 3) > 0
    assert agent.learn(1).steps == 7
    (message,) = caplog.messages
    assert "plain PyTorch" in message
    assert reason in message


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: nn.Sequential(*between(nn.Dropout())), "its Dropout '2' has no compiled form"),
        (lambda: nn.Sequential(*between(th.KWinners(2))), "its KWinners '2' has no compiled form"),
        (lambda: nn.Sequential(*between(*[linear(6, 6)] * 2)), "is used twice"),
        (lambda: nn.Sequential(*after_convolution(conv(4, 2, 1, groups=2))), "uses groups"),
        (lambda: th.Perturbation(linear(84, 2)), "its Perturbation is not a th.Feedback"),
        (lambda: th.Feedback(linear(84, 2), rule=th.rules.ThreeFactor()), "has another rule"),
    ],
)
def test_the_module_that_keeps_a_network_from_being_compiled_is_named(build, reason, caplog):
    th.Agent(Spot(), build(), seed=0).learn(1).learn(1)
    (message,) = caplog.messages
    assert "actor" in message
    assert reason in message


def test_double_precision_takes_the_plain_path_and_agrees(make):
    agent = make().double()
    assert plain_passes(agent, 12) > 0
    assert agent.metrics() == pytest.approx(make().learn(12).metrics(), rel=1e-3)
