"""Transforms, chains and sums, in every kind of layer and under every source of signal."""

import copy
import io
import math
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hebb as th
from tests.copies import copy_of
from torch_hebb.rules import (
    BCM,
    Factors,
    Normalize,
    NormalizedThreeFactor,
    Oja,
    PlainHebbian,
    Rule,
    SoftBounds,
    SynapticScaling,
    ThreeFactor,
    Transform,
    chain,
)


@dataclass(frozen=True)
class Tagged(Transform):
    start: float = 0.0

    def init(self, weight):
        return {"tag": torch.full_like(weight, self.start)}

    def update(self, change, weight, state):
        tag = 0.9 * state["tag"] + change
        return tag * (1 - weight), {"tag": tag}


@dataclass(frozen=True)
class Doubled(Transform):
    def update(self, change, weight, state):
        return 2 * change, state


@dataclass(frozen=True)
class Coincidence(Rule):
    rate: float = 0.1
    scaled = False

    def factors(self, activity):
        return Factors(activity.post, activity.pre)


def dense(layer, values=None):
    values = layer.weight if values is None else values
    return layer.synapses.matrix(values).to_dense() * layer.mask.to_dense()


def show(layer, pre, post):
    layer.impose(pre, post)
    layer.hebbian_update()


def reloaded(layer, fresh):
    torch.save(layer.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return fresh


def test_a_state_follows_its_synapse_through_both_storages_a_reload_and_rewirings():
    layer = th.DilutedLinear(7, 5, dilution=0.5, hebbian=chain(Coincidence(), Tagged(0.25)))
    weight, tag = dense(layer), torch.full((5, 7), 0.25)

    def rewired(layer):
        th.rewire(layer, 0.3)
        return layer

    def other(layer):
        return th.DilutedLinear(7, 5, dilution=0.7, sparse=layer.sparse)

    changes = [lambda k: k, th.DilutedLinear.to_sparse, lambda k: reloaded(k, other(k)), rewired]
    for change in [*changes, th.DilutedLinear.to_dense, rewired, copy.deepcopy, *changes[2:]]:
        before, layer = layer.mask.to_dense().clone(), change(layer)
        mask = layer.mask.to_dense()
        assert mask.equal(before) != (change is rewired)
        weight, tag = weight * (before & mask), tag.where(before & mask, 0.25)
        show(layer, pre := torch.rand(3, 7), post := torch.rand(3, 5))
        tag = 0.9 * tag + 0.1 * post.T @ pre
        weight = (weight + tag * (1 - weight)) * mask
        assert_close(dense(layer), weight)
        assert_close(dense(layer, layer.states["hebbian.Tagged"]["tag"]), tag * mask)


def test_a_synapse_that_is_written_into_the_mask_starts_from_init():
    mask = torch.tensor([[True, False]])
    layer = th.DilutedLinear(2, 1, mask=mask, hebbian=chain(Coincidence(), Tagged(0.5)))
    show(layer, torch.ones(2), torch.ones(1))
    layer.mask[0, 1] = True
    show(layer, torch.ones(2), torch.ones(1))
    assert layer.weight[0, 1].item() == pytest.approx(0.9 * 0.5 + 0.1)


LAYERS = {
    "dense": (lambda **k: th.DilutedLinear(4, 3, dilution=0.3, seed=0, **k), (5, 4)),
    "sparse": (lambda **k: th.DilutedLinear(4, 3, dilution=0.3, sparse=True, seed=0, **k), (5, 4)),
    "conv": (lambda **k: th.DilutedConv2d(2, 3, 2, dilution=0.3, seed=0, **k), (5, 2, 3, 3)),
    "memory": (lambda **k: th.DilutedRecurrent(4, threshold=-1.0, seed=0, **k), (5, 4)),
    "in time": (lambda **k: th.DilutedRNN(2, 4, dilution=0.3, seed=0, **k), (5, 6, 2)),
}


def by_optimizer(model, x):
    optimizer = th.LocalOptimizer(model)
    for half in x[:2], x[2:]:
        model(half)
        optimizer.collect(0.75)
    optimizer.step()


def by_traces(model, x, **options):
    traces = th.EligibilityTraces(model, 0.5, **options)
    for _ in range(2):
        model(x)
        traces.record()
    traces.reinforce(0.75)


DRIVERS = {
    "reward": lambda model, x: (model(x), th.reinforce(model, torch.linspace(0, 1, 5))),
    "signal": lambda model, x: (model(x), th.modulate(model, -0.5)),
    "optimizer": by_optimizer,
    "traces": by_traces,
    "traces of each sample": lambda model, x: by_traces(model, x, per_sample=True),
}


def change_of(kind, driver, **rules):
    build, shape = LAYERS[kind]
    model, x = build(**rules), torch.rand(shape, generator=torch.Generator().manual_seed(0))
    if kind == "memory":
        model.weight.copy_(0.1 * model.mask)
    before = nn.utils.parameters_to_vector(model.parameters())
    DRIVERS[driver](model, x)
    return nn.utils.parameters_to_vector(model.parameters()) - before


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("kind", LAYERS)
def test_each_part_of_a_sum_takes_its_own_signal_and_its_own_transforms(kind, driver):
    rewarded, free, punishing = Coincidence(), Oja(0.01), th.rules.AntiHebbian()
    alone = [change_of(kind, driver, hebbian=k, anti_hebbian=None) for k in (rewarded, free)]
    both = change_of(kind, driver, hebbian=rewarded, anti_hebbian=punishing)
    assert all(each.any() for each in alone)

    rule = chain(chain(rewarded, Doubled()) + free, Doubled())
    found = change_of(kind, driver, hebbian=rule, anti_hebbian=punishing)
    assert_close(found, 4 * alone[0] + 2 * alone[1] + (both - alone[0]))


def test_two_rules_of_a_sum_keep_their_traces_apart():
    rules = BCM(0.1, tracking=0.1), BCM(0.1, tracking=0.9)
    layer = th.DilutedLinear(1, 1, hebbian=rules[0] + rules[1])
    for post in 1.0, 3.0:
        show(layer, torch.ones(1), torch.tensor([post]))
    assert [layer.states[key]["level"].item() for key in ("hebbian", "hebbian_2")] == pytest.approx(
        [1 + 0.1 * 8, 1 + 0.9 * 8]
    )


def network(**options):
    torch.manual_seed(0)
    return nn.Sequential(
        th.DilutedLinear(4, 8, dilution=0.3, activation=nn.Tanh(), **options),
        nn.LayerNorm(8),
        *(th.DilutedLinear(8, 8, dilution=0.3, activation=nn.ReLU(), **options) for _ in range(3)),
        th.DilutedLinear(8, 3, activation=th.Choice()),
    )


def in_time():
    torch.manual_seed(0)
    return nn.Sequential(th.DilutedRNN(4, 6), th.LastStep(), th.DilutedLinear(6, 3), th.Choice())


def trained(model, shape=(6, 4), steps=4):
    for x in torch.randn(steps, *shape, generator=torch.Generator().manual_seed(1)):
        th.reinforce(model, model(x).argmax(1) == 0)
    return model


@pytest.mark.filterwarnings("ignore:.*default activation")
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("build", "shape"),
    [(network, (6, 4)), (lambda: network(sparse=True), (6, 4)), (in_time, (6, 5, 4))],
)
def test_the_normalized_rule_is_an_ordinary_chain_that_a_user_can_copy(build, shape, compiled):
    own = copy_of(Normalize)
    rules = NormalizedThreeFactor(), own.NormalizedThreeFactor(), chain(ThreeFactor(), Normalize())
    with th.use_compiled(compiled):
        ours, *others = (trained(th.Feedback(build(), rule=rule), shape) for rule in rules)
    assert not ours[-1].state_dict().get("weight", torch.ones(())).isnan().any()
    for other in others:
        assert_close(list(other.parameters()), list(ours.parameters()), atol=1e-5, rtol=1e-4)


def test_a_copy_of_the_normalized_rule_finds_the_unit_of_a_target():
    def fitted(rule):
        torch.manual_seed(0)
        model = th.Feedback(th.DilutedLinear(3, 1, activation=nn.Identity()), rule=rule)
        for x in torch.randn(3, 16, 3):
            model(x)
            model.teach(1e4 * (x[:, :1] + 3))
            th.reinforce(model, 1)
        return model[0].threshold

    assert fitted(NormalizedThreeFactor()).item() < -1e4
    assert_close(fitted(copy_of(Normalize).NormalizedThreeFactor()), fitted(None))


def test_a_feedback_synapse_goes_through_a_transform_with_its_own_weight():
    plain, tagged = (
        th.Feedback(network(), rule=rule)
        for rule in (ThreeFactor(), chain(ThreeFactor(), Tagged()))
    )
    weight, feedback = plain[2].weight.clone(), plain[2].feedback.clone()
    asked = trained(plain, steps=1)[2].weight - weight
    layer = trained(tagged, steps=1)[2]
    assert_close(layer.weight, weight + asked * (1 - weight))
    assert_close(layer.feedback, feedback + asked * (1 - feedback))


def test_the_state_of_a_schemes_transform_follows_a_rewiring_right_after_a_reload():
    def build():
        return th.Feedback(network(sparse=True), rule=chain(ThreeFactor(), Tagged(0.01)))

    model = trained(build())
    twin = reloaded(model, build())
    for each in model, twin:
        th.rewire(each, 0.5, grow="random")
    assert (twin[2].states["feedback.Tagged"]["tag"] == 0.01).any()
    assert_close(trained(twin).state_dict(), trained(model).state_dict())


def test_credit_and_an_unsupervised_rule_add_up_under_a_scheme():
    def change(rule):
        layers = network()
        layers[2].hebbian = rule
        before = layers[2].weight.clone()
        return trained(th.Feedback(layers, rule=ThreeFactor()), steps=1)[2].weight - before

    assert_close(change(ThreeFactor() + Oja()), change(ThreeFactor()) + change(Oja()))


def test_what_a_transform_returns_is_not_used_up_and_may_be_nan_at_absent_synapses():
    @dataclass(frozen=True)
    class Relative(Transform):
        def init(self, weight):
            return {"last": torch.zeros_like(weight)}

        def update(self, change, weight, state):
            return (last := change / weight), {"last": last}

    layer = th.DilutedLinear(2, 1, mask=torch.eye(1, 2), hebbian=chain(Coincidence(), Relative()))
    layer.weight.fill_(2)
    show(layer, torch.ones(2), torch.ones(1))
    assert layer.weight[0].tolist() == pytest.approx([2.05, 0])
    assert layer.states["hebbian.Relative"]["last"][0, 0].item() == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("init", "update", "error", "cause"),
    [
        ({}, lambda change, state: change, TypeError, "the change and the state"),
        ({}, lambda change, state: (change.sum(), state), ValueError, "weight's shape"),
        ({}, lambda change, state: (change, {"new": change}), TypeError, "init must start"),
        ({"rows": torch.ones(3)}, lambda *both: both, ValueError, "init must return"),
        ({"n": 0.0}, lambda change, _: (change / 0, {"n": 1.0}), th.DivergenceError, "infinite"),
    ],
)
def test_a_transform_that_breaks_its_contract_is_told_and_nothing_changes(
    init, update, error, cause
):
    methods = {"init": lambda *_: init, "update": lambda _, change, w, state: update(change, state)}
    layer = th.DilutedLinear(2, 3, hebbian=chain(Coincidence(), type("T", (Transform,), methods)()))
    before = layer.weight.clone()
    with pytest.raises(error, match=cause):
        show(layer, torch.ones(2), torch.ones(3))
    assert layer.weight.equal(before)
    assert not layer.states


def test_a_chain_takes_one_rule_and_then_transforms():
    with pytest.raises(TypeError, match="add them"):
        chain(Oja(), Oja())
    with pytest.raises(TypeError, match="begins with rules"):
        chain(SoftBounds())


@pytest.mark.parametrize("move", [th.DilutedLinear.to_sparse, lambda k: th.rewire(k, 0.5)])
def test_traces_with_a_value_for_each_synapse_are_not_left_behind(move):
    class Hoarding(Coincidence):
        def next_traces(self, activity):
            return {"pairs": activity.post.T @ activity.pre}

    layer = th.DilutedLinear(6, 4, dilution=0.5, hebbian=Hoarding())
    show(layer, torch.ones(6), torch.ones(4))
    with pytest.raises(ValueError, match=r"'pairs'.*Transform"):
        move(layer)


@pytest.mark.parametrize(
    ("factors", "expected"),
    [
        (lambda a: Factors(1.0, a.pre), [[1, 2], [1, 2]]),
        (lambda a: Factors(a.post, 2), [[6, 6], [10, 10]]),
        (lambda a: Factors(a.post.sum(1, keepdim=True), a.pre), [[8, 16], [8, 16]]),
    ],
)
def test_a_factor_may_be_a_number_or_a_column(factors, expected):
    rule = type("R", (Rule,), {"factors": lambda _, activity: factors(activity)})()
    layer = th.DilutedLinear(2, 2, hebbian=rule, active_inputs=1)
    layer.weight.zero_()
    show(layer, torch.tensor([1, 2]), torch.tensor([3, 5]))
    assert layer.weight.tolist() == expected


@pytest.mark.parametrize("exponent", [1.0, 0.5])
def test_soft_bounds_settle_where_potentiation_and_depression_balance(exponent):
    layer = th.DilutedLinear(1, 1, hebbian=chain(Coincidence(0.01), SoftBounds(1, 3, exponent)))
    layer.weight.fill_(1.2)
    for post in [3.0, -1.0] * 600:
        show(layer, torch.ones(1), torch.tensor([post]))
    odds = 3 ** (1 / exponent)  # (w − lowest) / (highest − w)
    assert layer.weight.item() == pytest.approx(1 + 2 * odds / (1 + odds), abs=0.02)
    show(layer, torch.ones(1), torch.tensor([1e4]))
    assert layer.weight.item() == pytest.approx(3)


@pytest.mark.parametrize("sparse", [False, True])
def test_scaling_turns_hebbs_rule_into_the_power_method(sparse):
    rule = chain(PlainHebbian(0.01), SynapticScaling(2.0, order=2))
    layer = th.DilutedLinear(3, 2, activation=nn.Identity(), hebbian=rule, sparse=sparse)
    x = torch.randn(400, 3) * torch.tensor([1.0, 3.0, 0.5])
    for _ in range(30):
        layer(x)
        layer.hebbian_update()
    leading = torch.linalg.eigh(x.T @ x).eigenvectors[:, -1]
    assert_close((dense(layer) @ leading).abs(), torch.full((2,), 2.0))


def test_scaling_covers_its_share_of_the_way_and_spares_fixed_synapses():
    rule = chain(Coincidence(1.0), SynapticScaling(2.0, tracking=0.5))
    layer = th.DilutedLinear(3, 1, plastic=torch.tensor([[1, 1, 0]]), hebbian=rule)
    layer.weight.copy_(torch.tensor([[2.0, -1.0, 7.0]]))
    show(layer, torch.tensor([1.0, 0, 1]), torch.ones(1))
    assert layer.weight.tolist() == [[3 * 0.75, -0.75, 7]]


def test_one_step_of_behavioural_timescale_plasticity_follows_its_equation():
    layer = th.DilutedLinear(1, 1, hebbian=th.rules.btsp(dt=0.3), dtype=torch.float64)
    layer.weight.fill_(1.5)
    show(layer, torch.ones(1), torch.ones(1))  # one whole plateau, after which its trace is 1

    def q(overlap, midpoint, steepness):
        low, now, high = (1 / (1 + math.exp(-steepness * (x - midpoint))) for x in (0, overlap, 1))
        return (now - low) / (high - low)

    overlap = 1 - math.exp(-0.3 / 0.9)
    speed = (4 - 1.5) * 2.3 * q(overlap, 0.24, 30) - 1.5 * 0.33 * q(overlap, 0.09, 100)
    assert layer.weight.item() == pytest.approx(1.5 + 0.3 * speed)
    with pytest.raises(ValueError, match="after each step"):
        show(layer, torch.ones(2, 1), torch.ones(2, 1))


def test_a_plateau_strengthens_weak_synapses_and_weakens_strong_ones():
    layer = th.DilutedLinear(3, 1, hebbian=th.rules.btsp(dt=0.1))
    layer.weight.copy_(torch.tensor([[0.5, 3.9, 2.0]]))
    for step in range(40):
        show(layer, torch.tensor([step < 8, step < 8, False]), torch.tensor([10 <= step < 13]))
    weak, strong, silent = layer.weight[0].tolist()
    assert weak > 1.5
    assert strong < 3.8
    assert silent == pytest.approx(2)
