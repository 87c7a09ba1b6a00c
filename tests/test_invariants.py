"""What holds for every rule in every kind of layer."""

import copy
import dataclasses
import gc
import inspect
import sys
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_hebb as th
from torch_hebb.rules import AntiHebbian, EnergySaving, NonLocalEnergySaving, Rule

EXPORTED = [getattr(th.rules, name) for name in th.rules.__all__]
BASES = Rule, th.rules.SpikeTiming
OTHERS = *BASES, th.rules.Chain, th.rules.Sum, th.rules.PlateauOverlap  # which takes no batch
PLAIN = [
    partial(cls, dt=0.001) if issubclass(cls, th.rules.SpikeTiming) else cls
    for cls in EXPORTED
    if inspect.isclass(cls) and issubclass(cls, Rule) and cls not in OTHERS
]
RULES = [
    EnergySaving(rectify=True),
    EnergySaving() + th.rules.Oja(),
    th.rules.chain(EnergySaving(), th.rules.SoftBounds(-2, 2)),
    *[cls() for cls in PLAIN],
]
KINDS = {
    "linear": (lambda **k: th.DilutedLinear(8, 8, **k), (8, 8), (8,)),
    "sparse": (lambda **k: th.DilutedLinear(8, 8, sparse=True, **k), (8, 8), (8,)),
    "recurrent": (lambda **k: th.DilutedRecurrent(8, **k), (8, 8), (8,)),
    "conv": (lambda **k: th.DilutedConv2d(2, 8, 2, **k), (8, 2, 2, 2), (2, 3, 3)),
}
PAIRS = [
    pytest.param(rule, kind, id=f"{type(rule).__name__}-{kind}")
    for rule in RULES
    for kind in KINDS
    if kind == "recurrent" or type(rule).__name__ != "Storkey"  # it needs both sides' potentials
]

every_pair = pytest.mark.parametrize(("rule", "kind"), PAIRS)
seeds = st.integers(0, 2**31)
quick = settings(max_examples=4)


def make(rule, kind, seed, **arguments):
    """A layer with absent, fixed and plastic synapses, all overwritten with noise."""
    torch.manual_seed(seed)
    build, shape, _ = KINDS[kind]
    mask, plastic = torch.rand(shape) < 0.7, torch.rand(shape) < 0.7
    mask[0, 1] = plastic[0, 1] = True
    layer = build(
        **{"mask": mask, "plastic": plastic, "activation": th.Sign(), "hebbian": rule} | arguments
    ).double()
    nn.init.normal_(layer.weight, std=0.3)
    return layer


def batch(kind, samples=3):
    return torch.randn(samples, *KINDS[kind][2], dtype=torch.float64).sign()


def learn(layer, kind, steps=3):
    for _ in range(steps):
        x = batch(kind)
        layer.impose(x, x) if kind == "recurrent" else layer(x)
        th.reinforce(layer, torch.rand(3), scale=0.3)


def dense_weight(layer):
    return layer.to_dense().weight if layer.sparse else layer.weight


@every_pair
@quick
@given(seed=seeds)
def test_absent_synapses_never_conduct_and_fixed_ones_never_move(rule, kind, seed):
    layer = make(rule, kind, seed, noise=0.3, bounds=(-0.5, 0.5))
    clean, absent = copy.deepcopy(layer), ~layer.mask.to_dense()
    if not layer.sparse:
        clean.weight[absent] = 0
        layer.weight[absent] = torch.nan
    before = clean.weight.clone()
    for each in (layer, clean):
        torch.manual_seed(seed)
        learn(each, kind)
    assert torch.equal(layer.weight, clean.weight)
    assert not dense_weight(layer)[absent].any()
    assert torch.equal(layer.weight[~layer.plastic], before[~layer.plastic])
    assert not torch.equal(layer.weight, before)


@pytest.mark.parametrize(("rule", "kind"), [pair for pair in PAIRS if pair.values[0].local])
@quick
@given(seed=seeds)
def test_a_local_change_depends_only_on_its_two_neurons_and_the_reward(rule, kind, seed):
    layer = make(rule, kind, seed, activation=th.Tanh(1.0))
    other = copy.deepcopy(layer)
    for _ in range(3):
        layer(batch(kind))
        seen = layer.last_record
        changed = {name: torch.randn_like(getattr(seen, name)) for name in ("pre", "post", "drive")}
        changed["pre"][:, 1] = seen.pre[:, 1]
        changed["post"][..., 0] = seen.post[..., 0]
        changed["drive"][..., 0] = seen.drive[..., 0]
        other.last_record, reward = dataclasses.replace(seen, **changed), torch.rand(3)
        th.reinforce(layer, reward)
        th.reinforce(other, reward)
    torch.testing.assert_close(dense_weight(other)[0, 1], dense_weight(layer)[0, 1])
    assert not torch.equal(other.weight, layer.weight)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "rule", [EnergySaving(), EnergySaving(rectify=True), NonLocalEnergySaving()], ids=repr
)
@given(seed=seeds, bipolar=st.booleans())
def test_reward_moves_a_stability_toward_the_margin_and_punishment_lowers_it(
    rule, kind, seed, bipolar
):
    activation = th.Sign() if bipolar else th.Step()
    layer = make(
        rule, kind, seed, activation=activation, anti_hebbian=AntiHebbian(), active_inputs=8
    )
    # One position only: a shared weight serves several by their mean, and not each.
    x = batch(kind, 1)[..., :2, :2] if kind == "conv" else batch(kind, 1)
    x = x if bipolar else x.relu()
    layer(x)
    before = layer.activity()

    def stability_after(reward):
        twin = copy.deepcopy(layer)
        th.reinforce(twin, reward)
        twin(x)
        return (twin.activity().potential - twin.threshold) * before.spin

    reached = before.plastic_sum(before.pre.square()) > 0
    short = reached & (before.stability < 1)
    gap, old_gap = (1 - stability_after(1)).abs(), (1 - before.stability).abs()
    assert (gap <= old_gap + 1e-12).all()
    assert (gap < old_gap)[short].all()
    assert (stability_after(0) < before.stability)[reached].all()


@every_pair
def test_nothing_changes_in_eval_mode(rule, kind):
    layer = make(rule, kind, 0, noise=0.1)
    learn(layer, kind)
    before = copy.deepcopy(layer.eval().state_dict())
    layer(batch(kind))
    for update in (layer.hebbian_update, layer.anti_hebbian_update, lambda: th.reinforce(layer, 1)):
        with pytest.raises(RuntimeError, match="eval"):
            update()
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


@every_pair
def test_a_state_dict_continues_the_run(rule, kind):
    layer, restored = make(rule, kind, 0, noise=0.1), make(EnergySaving(), kind, 1, noise=0.1)
    learn(layer, kind)
    restored.load_state_dict(copy.deepcopy(layer.state_dict()))
    for each in (layer, restored):
        torch.manual_seed(2)
        learn(each, kind)
    torch.testing.assert_close(restored.state_dict(), layer.state_dict(), rtol=0, atol=0)


def on_threads(threads, work):
    usual = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        return work()
    finally:
        torch.set_num_threads(usual)


@every_pair
def test_one_seed_gives_one_result_on_one_or_two_threads(rule, kind):
    def work():
        layer = make(rule, kind, 0, noise=0.1)
        learn(layer, kind)
        return layer.weight

    assert torch.equal(on_threads(1, work), on_threads(2, work))


@pytest.mark.parametrize("sparse", [False, True])
def test_threads_agree_to_rounding_on_a_layer_large_enough_to_be_split(sparse):
    def work():
        layer = th.DilutedLinear(600, 500, dilution=0.5, noise=0.1, sparse=sparse, seed=0)
        x = torch.rand(32, 600, generator=torch.Generator().manual_seed(0)) < 0.3
        for _ in range(3):
            th.reinforce(layer, layer(x)[:, 0])
        return layer.weight

    torch.testing.assert_close(on_threads(1, work), on_threads(2, work))


@every_pair
def test_the_state_does_not_grow(rule, kind):
    layer = make(rule, kind, 0, bounds=(-1, 1))
    sizes = []
    for _ in range(2):
        learn(layer, kind, steps=5)
        sizes.append(sum(buffer.untyped_storage().nbytes() for buffer in layer.buffers()))
    assert sizes[0] == sizes[1]


def test_memory_is_flat_over_20_000_steps():
    layer = th.DilutedLinear(4, 3, activation=th.Tanh(1.0))
    x = torch.rand(4, requires_grad=True)

    def blocks_after(steps):
        for _ in range(steps):
            layer(x)
            layer.hebbian_update()
        gc.collect()
        return sys.getallocatedblocks()

    assert -blocks_after(1000) + blocks_after(20_000) < 500
    assert layer.weight.grad_fn is layer.last_record.post.grad_fn is None
