"""Large dense layers take short cuts, which must keep every promise of the small ones."""

import copy
import math
import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch

import torch_hebb as th
from torch_hebb.plasticity.signals import Signal
from torch_hebb.plasticity.update import apply_updates
from torch_hebb.rules import Factors, Rule
from torch_hebb.synapses import base as synapses
from torch_hebb.synapses import bitwise

SHAPE = (50, 70)


@dataclass(frozen=True)
class Leaky(Rule):
    rate: float = 0.5

    def factors(self, activity):
        return [Factors(activity.post, activity.pre, 0.3), Factors(activity.spin, activity.pre, 2)]


@pytest.fixture(params=["vectorised", "compiled", "in parts"])
def fast(request, monkeypatch):
    """Lower the sizes from which each short cut applies."""
    monkeypatch.setattr(bitwise, "FEW", 1)
    monkeypatch.setattr(bitwise, "MANY", 1)
    if request.param == "in parts":
        monkeypatch.setattr(synapses, "PART", 1000)
    with th.use_compiled(request.param != "vectorised"):
        yield


def layer_with(**options):
    return th.DilutedLinear(*SHAPE[::-1], **{"activation": th.Tanh(), "dilution": 0.5, **options})


@pytest.mark.usefixtures("fast")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dilution": 0.0},
        {"hebbian": Leaky(), "bounds": (0.05, 0.2)},
        {"plastic": torch.arange(3500).view(SHAPE) % 3 > 0, "bounds": (-0.1, 0.2)},
        {"cost": torch.linspace(1, 3, 3500).view(SHAPE)},
        {"hebbian": th.rules.NonLocalEnergySaving()},
    ],
)
def test_a_step_equals_its_formula_whatever_was_written_to_the_layer(options):
    layer, x, reward = layer_with(**options), torch.randn(9, 70), torch.rand(9)
    for write in (
        lambda: None,
        lambda: layer.weight.data.normal_(0, 0.2),
        lambda: layer.weight.data.masked_fill_(~layer.mask, math.nan),
        lambda: layer.mask.numpy()[-1, -5:].fill(False),
        lambda: layer.mask.view(torch.uint8).mul_(255),  # True, as Pillow stores it
        lambda: layer.plastic.numpy()[-1].fill(False),
    ):
        write()
        weight = torch.where(layer.mask, layer.weight, 0)
        torch.testing.assert_close(layer(x), torch.tanh(x @ weight.T))

        update = layer.update_for(Signal(reward), 1.0)
        change = sum(
            term.post.T @ term.pre
            - (0 if term.decay is None else term.decay.sum(0)[:, None]) * weight
            for term in update.requests[0].terms
        )
        moved = weight + change / options.get("cost", 1)
        moved = moved.clamp(*options.get("bounds", (-math.inf, math.inf)))
        apply_updates([update])
        free = layer.mask & layer.plastic
        torch.testing.assert_close(layer.weight[free], moved[free])
        assert torch.equal(layer.weight[~free], weight[~free])


@pytest.mark.usefixtures("fast")
def test_a_forward_pass_and_a_refused_update_change_nothing():
    layer = layer_with(hebbian=th.rules.EnergySaving(rate=1e15))
    before = layer.weight.normal_().clone()
    layer(torch.randn(4, 70))
    with pytest.raises(th.DivergenceError, match="EnergySaving"):
        th.reinforce(layer, torch.rand(4))
    assert torch.equal(layer.weight, before)


def test_divergence_names_the_rule_that_caused_it():
    layer = layer_with(anti_hebbian=th.rules.AntiHebbian(rate=1e15))
    layer(torch.randn(4, 70))
    with pytest.raises(th.DivergenceError, match="AntiHebbian"):
        th.reinforce(layer, torch.rand(4))


@pytest.mark.usefixtures("fast")
def test_gradients_pass_through_even_after_an_update():
    layer, x = layer_with(), torch.randn(4, 70, requires_grad=True)
    (expected,) = torch.autograd.grad(torch.tanh(x @ layer.weight.T).sum(), x)
    total = layer(x).sum()
    layer.hebbian_update()
    torch.testing.assert_close(torch.autograd.grad(total, x)[0], expected)


@pytest.mark.usefixtures("fast")
def test_an_unfrozen_weight_gets_a_masked_gradient():
    layer = layer_with().requires_grad_()
    layer(torch.randn(4, 70)).sum().backward()
    assert torch.equal(layer.weight.grad != 0, layer.mask)


@pytest.mark.usefixtures("fast")
def test_function_transforms_see_through_it():
    layers, x = [layer_with().eval() for _ in range(2)], torch.randn(4, 70)
    expected = torch.stack([layer(x) for layer in layers])
    slope = torch.func.grad(lambda gain: (gain * layers[0](x)).sum())(torch.tensor(1.0))
    torch.testing.assert_close(slope, expected[0].sum())
    ensemble = torch.vmap(lambda *state: torch.func.functional_call(layers[0], state, x))
    torch.testing.assert_close(ensemble(*torch.func.stack_module_state(layers)), expected)


def test_an_exported_layer_still_applies_its_mask():
    layer, x = layer_with(dilution=0.0).eval(), torch.randn(4, 70)
    exported = torch.export.export(copy.deepcopy(layer), (x,)).module()
    for module in (layer, exported):
        module.mask[:, ::2] = False
    torch.testing.assert_close(exported(x), layer(x))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_masking_on_the_bits_equals_where(dtype):
    old, new = torch.randn(2, *SHAPE, dtype=dtype).mT  # not contiguous
    old[::3], new[::4] = math.nan, -math.inf
    chosen = torch.rand(old.shape) < 0.5
    exact = {"rtol": 0, "atol": 0, "equal_nan": True}
    torch.testing.assert_close(bitwise.masked(old, chosen), old.where(chosen, 0), **exact)
    expected = new.where(chosen, old)
    bitwise.assign(old, new, chosen)
    torch.testing.assert_close(old, expected, **exact)
    bitwise.clear(old, ~chosen)
    torch.testing.assert_close(old, expected.where(~chosen, 0), **exact)


def test_a_small_layer_loads_no_compiler():
    script = (
        "import sys, torch, torch_hebb as th\n"
        "for sparse in (False, True):\n"
        "    layer = th.DilutedLinear(300, 300, dilution=0.5, sparse=sparse)\n"
        "    layer(torch.ones(300)); th.reinforce(layer, 0.5)\n"
        "print({'numba', 'scipy'} & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert run.stdout.strip() == "set()", run.stderr
