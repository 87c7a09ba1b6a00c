"""The signed third factor: directly, through traces, and through the optimizer."""

import copy
import math

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.rules import Oja, PlainHebbian, Sanger, ThreeFactor

KINDS = {
    "linear": (lambda **k: th.DilutedLinear(4, 3, **k), (4,)),
    "sequences": (lambda **k: th.DilutedLinear(4, 3, time_dim=1, **k), (2, 4)),
    "sparse": (lambda **k: th.DilutedLinear(4, 3, sparse=True, **k), (4,)),
    "conv": (lambda **k: th.DilutedConv2d(2, 4, 2, groups=2, **k), (2, 3, 4)),
}


def build(kind, **options):
    make, shape = KINDS[kind]
    layer = make(dilution=0.2, activation=th.Tanh(), dtype=torch.float64, **options)
    return layer, torch.randn(5, *shape, dtype=torch.float64)


def same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict())


@pytest.mark.parametrize("shape", [(), (5,), (5, 1), (5, 3)])
def test_the_change_is_the_signal_times_the_hebbian_rule(shape):
    layer, x = build("linear", hebbian=PlainHebbian(rate=0.5))
    before, y, signal = layer.weight.clone(), layer(x), 3 * torch.randn(shape, dtype=x.dtype)
    th.modulate(layer, signal)
    gain = signal[:, None] if signal.ndim == 1 else signal
    torch.testing.assert_close(layer.weight - before, 0.5 * (gain * y).T @ x * layer.mask)


def test_a_convolution_takes_a_signal_shaped_like_its_output():
    layer, x = build("conv", hebbian=ThreeFactor(1.0), active_inputs=1)
    weight, signal = layer.weight.clone().requires_grad_(), torch.randn_like(layer(x))
    (nn.functional.conv2d(x, weight, groups=2) * signal).sum().backward()
    th.modulate(layer, signal)
    torch.testing.assert_close(layer.weight - weight, weight.grad * layer.mask)
    torch.testing.assert_close(layer.threshold, -signal.sum((0, 2, 3)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", [th.rules.EnergySaving(), Oja(), th.rules.NormalizedThreeFactor()])
def test_zero_changes_nothing_and_the_change_is_odd_in_the_signal(kind, rule):
    layer, x = build(kind, hebbian=rule)
    layer(x)
    before, (up, down) = copy.deepcopy(layer), (copy.deepcopy(layer) for _ in range(2))
    for zero in (0, torch.zeros(5)):
        th.modulate(layer, zero)
        same(layer, before)
    signal = torch.randn(5)
    th.modulate(up, signal), th.modulate(down, -signal)
    assert not torch.equal(up.weight, layer.weight)
    torch.testing.assert_close(
        up.weight + down.weight,
        2 * layer.weight,
        atol=1e-2 * isinstance(rule, th.rules.NormalizedThreeFactor) + 1e-12,
        rtol=0,
    )


@pytest.mark.parametrize(
    ("signal", "message"),
    [(math.nan, "finite"), ([1, 2, 3, 4, -math.inf], "finite"), (torch.ones(5, 2), r"\(5, 3\)")],
)
def test_a_bad_signal_changes_nothing(signal, message):
    layer, x = build("linear")
    layer(x)
    before = copy.deepcopy(layer)
    with pytest.raises(ValueError, match=message):
        th.modulate(layer, signal)
    same(layer, before)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", [th.rules.EnergySaving(), Sanger(), ThreeFactor()])
def test_a_trace_for_each_sample_equals_running_each_sample_alone(kind, rule):
    (layer, x), signal = build(kind, hebbian=rule), torch.randn(5, dtype=torch.float64)
    start, expected = copy.deepcopy(layer), copy.deepcopy(layer)

    def late(model, inputs, value, **options):
        traces = th.EligibilityTraces(model, 0.5, **options)
        for step in (inputs, inputs.flip(-1)):
            model(step)
            traces.record()
        traces.modulate(value)

    late(layer, x, signal, per_sample=True, signed=True)
    for sample, value in zip(x, signal, strict=True):
        late(alone := copy.deepcopy(start), sample[None], value, signed=True)
        expected.weight += alone.weight - start.weight
        expected.threshold += alone.threshold - start.threshold
    same(layer, expected)


def test_traces_of_single_samples_reset_save_and_keep_their_batch_size():
    layer, x = build("linear")
    traces, restored = (th.EligibilityTraces(layer, per_sample=True) for _ in range(2))
    layer(x)
    traces.record()
    traces.reset(torch.arange(5) > 0)
    restored.load_state_dict(traces.state_dict())
    twin = copy.deepcopy(layer)
    twin(x[:1])
    restored.reinforce([0.25, 1, 1, 0, 0]), th.reinforce(twin, 0.25)
    same(layer, twin)
    with pytest.raises(ValueError, match="5 samples, got 2"):
        traces.reinforce([0, 1])
    layer(x[:2])
    with pytest.raises(ValueError, match="reset"):
        traces.record()


@pytest.mark.parametrize("through_traces", [False, True])
def test_the_optimizer_takes_a_signal(through_traces):
    (layer, x), signal = build("linear", reduction="mean"), torch.randn(5)
    twin, optimizer = copy.deepcopy(layer), th.LocalOptimizer(layer, lr=0.5)
    twin(x)
    th.modulate(twin, signal, scale=0.5)
    for rows in (slice(2), slice(2, 5)):
        layer(x[rows])
        traces = th.EligibilityTraces(layer, per_sample=True) if through_traces else None
        if traces:
            traces.record()
        optimizer.collect(signal=signal[rows], traces=traces)
    optimizer.step()
    same(layer, twin)


def test_summed_batches_under_a_wrapper_equal_one_batch():
    hidden = th.DilutedLinear(4, 6, dilution=0.3, activation=nn.ReLU())
    model = th.Feedback(nn.Sequential(hidden, th.DilutedLinear(6, 3, activation=th.Choice(1.0))))
    twin, optimizer = copy.deepcopy(model), th.LocalOptimizer(model, lr=0.5)
    for _ in range(3):
        x, labels = torch.randn(7, 4), torch.randint(3, (7,))
        twin(x), twin.teach(labels), th.reinforce(twin, 1, scale=0.5)
        for rows in (slice(2), slice(2, 7)):
            model(x[rows]), model.teach(labels[rows]), optimizer.collect(1)
        optimizer.step()
    twin[1].activation = model[1].activation
    same(model, twin)


def test_zero_grad_discards_what_was_collected():
    layer, x = build("linear")
    before, optimizer = copy.deepcopy(layer), th.LocalOptimizer(layer)
    layer(x), optimizer.collect(0), optimizer.zero_grad(), optimizer.step()
    same(layer, before)


@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_users_own_lightning_module_loses_no_batch_to_zero_grad(accumulated, trainer):
    import pytorch_lightning as pl

    class Own(pl.LightningModule):
        def __init__(self, layer):
            super().__init__()
            self.layer = layer

        def configure_optimizers(self):
            return th.LocalOptimizer(self.layer)

        def training_step(self, batch, index):
            self.layer(batch)
            self.trainer.optimizers[0].collect(0)
            return torch.zeros((), requires_grad=True)

    layer, x = build("linear")
    twin, batches = copy.deepcopy(layer), x.chunk(accumulated)
    loader = torch.utils.data.DataLoader(batches, batch_size=None)
    trainer(max_epochs=1, accumulate_grad_batches=accumulated).fit(Own(layer), loader)
    twin(x), th.reinforce(twin, 0)
    same(layer, twin)


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e39])
def test_the_write_refuses_what_is_not_finite(value):
    layer = th.DilutedLinear(4, 3, noise=0.1)
    before, change = copy.deepcopy(layer), torch.zeros(3, 4, dtype=torch.float64)
    change[1, 2] = value
    with pytest.raises(th.DivergenceError, match="NaN or infinite"):
        layer.apply_change(change)
    same(layer, before)


def test_a_trace_that_overflows_changes_no_layer():
    model = nn.Sequential(th.DilutedLinear(4, 6, activation=th.Sign()), th.DilutedLinear(6, 3))
    before, traces = copy.deepcopy(model), th.EligibilityTraces(model)
    model(torch.ones(4))
    traces.record()
    traces.anti_hebbian_1.fill_(math.inf)
    with pytest.raises(th.DivergenceError):
        traces.reinforce(0)
    same(model, before)


@pytest.mark.parametrize("damage", [lambda trace: trace[:2], lambda trace: trace / 0])
def test_a_damaged_state_leaves_the_traces_as_they_were(damage):
    traces = th.EligibilityTraces(th.DilutedLinear(4, 3))
    state = {"hebbian_0": torch.ones(3, 4), "anti_hebbian_0": damage(torch.ones(3, 4))}
    with pytest.raises((RuntimeError, ValueError), match="anti_hebbian_0"):
        traces.load_state_dict(state)
    assert not traces.hebbian_0.any()


def test_traces_only_fade_during_a_delay_and_each_set_of_them_takes_a_pass_once():
    layer = th.DilutedLinear(1, 1, hebbian=th.rules.PlainHebbian())
    layer.weight.zero_()
    both = [th.EligibilityTraces(layer, decay, signed=True) for decay in (0.5, 1.0)]
    layer.impose(torch.ones(1), torch.ones(1))
    for traces in both * 4:
        traces.record()
    for traces in both:
        traces.modulate(1.0)
    assert layer.weight.item() == 0.5**3 + 1
