import copy
import itertools

import pytest
import torch

import torch_hebb as th
from torch_hebb import theory
from torch_hebb.functional import random_patterns
from torch_hebb.rules import ABCD, EnergySaving, NonLocalEnergySaving

EVERYWHERE = torch.ones(40, 40)


def irregular(neurons=60, **options):
    memory = th.DilutedRecurrent(
        neurons,
        dilution=0.3,
        plastic=torch.rand(neurons, neurons) < 0.8,
        threshold=torch.randn(neurons),
        dtype=torch.float64,
        **options,
    )
    memory.weight.normal_().copy_(memory.synapses.conducting())
    return memory


def start_of(memory):
    return {
        "plastic": memory.plastic,
        "weight": memory.weight.clone(),
        "threshold": memory.threshold,
    }


def assert_near(actual, expected, tolerance):
    torch.testing.assert_close(actual.data, expected.double(), rtol=0, atol=tolerance)


@pytest.mark.parametrize("activation", [th.Step(), th.Sign()])
@pytest.mark.parametrize("rule", [EnergySaving(margin=2), NonLocalEnergySaving(margin=2)])
@pytest.mark.parametrize("costly", [False, True])
def test_repeated_learning_reaches_the_pseudo_inverse(rule, activation, costly):
    cost = 0.5 + torch.rand(60, 60) if costly else None
    memory = irregular(hebbian=rule, activation=activation, cost=cost)
    patterns = random_patterns(3 if costly else 12, 60, coding=memory.coding)
    limit = theory.pseudo_inverse(patterns, margin=2, cost=cost, **start_of(memory))
    memory.store(patterns, cycles=250 if costly else 5000)
    assert_near(memory.weight, limit, 1e-8)
    assert_near(memory.stability(patterns), torch.full(patterns.shape, 2), 1e-8)


def test_a_layer_solves_for_itself_dense_or_sparse():
    dense, patterns = irregular(cost=0.5 + torch.rand(60, 60)), random_patterns(8, 60)
    sparse = dense.to_sparse()
    limit = theory.pseudo_inverse(patterns, cost=dense.cost, **start_of(dense))
    for memory in (dense, sparse):
        memory.solve(patterns)
        assert_near(memory.to_dense().weight, limit, 1e-12)


@pytest.mark.parametrize("repeat", [False, True])
def test_patterns_that_do_not_fit_are_refused_or_give_least_squares(repeat):
    patterns, plastic = random_patterns(6, 40).double(), EVERYWHERE.clone()
    patterns[5] = patterns[0 if repeat else 5]
    assert_near(patterns @ theory.pseudo_inverse(patterns).T, 2 * patterns - 1, 1e-10)
    plastic[0], plastic[1:3, 4:] = 0, 0
    with pytest.raises(ValueError, match=r"for 3 of 40 neurons.*strict=False"):
        theory.pseudo_inverse(patterns, plastic=plastic)
    weight = theory.pseudo_inverse(patterns, plastic=plastic, strict=False)
    for i in range(5):
        expected = torch.linalg.pinv(patterns * plastic[i]) @ (2 * patterns[:, i] - 1)
        assert_near(weight[i], expected, 1e-10)


def test_the_low_load_form_is_exact_when_the_correlations_are_the_expected_ones():
    patterns = torch.tensor(list(itertools.product([1, 0, 0], repeat=3))).T
    start = {"weight": torch.randn(27, 27), "threshold": torch.randn(27), "margin": 2}
    expected = theory.pseudo_inverse(patterns, plastic=torch.ones(27, 27), **start)
    assert_near(theory.low_load_pseudo_inverse(patterns, **start), expected, 1e-12)


def test_maximal_efficiency_is_eq_2_63_under_full_connectivity():
    patterns, weight = random_patterns(6, 40).double(), torch.zeros(40, 40).double()
    for count, pattern in enumerate(patterns, 1):
        u = 2 * pattern - weight @ pattern
        expected = weight + torch.outer(u, u) / (u @ pattern)
        weight = theory.maximal_efficiency(
            patterns[:count], plastic=EVERYWHERE, weight=weight, threshold=1.0
        )
        assert_near(weight, expected, 1e-12)


def test_maximal_efficiency_disturbs_nothing_under_dilution():
    memory, patterns = irregular(), random_patterns(6, 60)
    before = memory.stability(patterns)
    memory.weight.copy_(theory.maximal_efficiency(patterns, **start_of(memory)))
    assert_near(memory.stability(patterns), torch.cat([before[:-1], torch.ones(1, 60)]), 1e-12)


def asked(memory):
    twin = copy.deepcopy(memory)
    twin.hebbian_update()
    return twin.weight - memory.weight


@pytest.mark.parametrize("activation", [th.Step(), th.Sign()])
def test_the_exact_recursion_is_the_mean_over_every_noisy_copy(activation):
    memory = irregular(5, activation=activation, self_connections=True, active_inputs=5)
    prototypes = memory.coding.encode(torch.tensor([[1, 0, 1, 1, 0], [0, 1, 1, 0, 0]]).double())
    expected = theory.mean_weights(prototypes, 0.1, 1, rate=0.1, **start_of(memory))
    mean = memory.weight.clone()
    for prototype, flips in itertools.product(prototypes, itertools.product([0, 1], repeat=5)):
        copy = torch.where(torch.tensor(flips) > 0, 1 + memory.coding.value - prototype, prototype)
        memory.impose(copy, copy)
        chance = 0.1 ** sum(flips) * 0.9 ** (5 - sum(flips)) / 2
        mean += chance * asked(memory) * memory.plastic
    assert_near(mean, expected, 1e-12)


@pytest.mark.parametrize("exact", [False, True])
def test_the_recursion_ends_on_its_limit(exact):
    prototypes = random_patterns(3, 30)
    options = {"exact": exact, **start_of(irregular(30, self_connections=True))}
    limit = theory.stationary_weights(prototypes, 0.2, **options)
    assert_near(theory.mean_weights(prototypes, 0.2, 2500, rate=0.15, **options), limit, 1e-8)


def test_without_noise_the_limit_is_the_pseudo_inverse():
    prototypes, start = random_patterns(3, 60), start_of(irregular())
    expected = theory.pseudo_inverse(prototypes, **start)
    assert_near(theory.stationary_weights(prototypes, 0, **start), expected, 1e-12)


@pytest.mark.parametrize("rule", [ABCD.optimal(0.4, 3), ABCD(0.2, -0.3, 0.1, 1.5)])
def test_signal_and_noise_match_a_simulation(rule):
    bias, count, neurons = 0.4, 100, 400
    threshold = theory.optimal_threshold(rule, bias)
    options = {"offset": bias, "threshold": threshold, "active_inputs": neurons}
    memory = th.DilutedRecurrent(neurons, activation=th.Sign(), hebbian=rule, **options)
    patterns, strangers = (
        random_patterns(size, neurons, activity=0.7, coding=memory.coding) for size in (count, 1500)
    )
    memory.store(patterns)
    noise = (memory.stability(strangers) * strangers + threshold).square().mean()
    assert noise == pytest.approx(theory.noise_variance(rule, bias, count, neurons), rel=0.15)

    memory.reset_parameters()
    pattern = random_patterns(1, neurons, activity=0.7, coding=memory.coding, exact=True)
    memory.store(pattern)
    assert_near(
        memory.stability(pattern).double(), torch.full((1, 400), theory.signal(rule, bias)), 0.01
    )


def test_capacity_is_where_noise_meets_signal():
    for rule in (ABCD.optimal(0.4, 3), ABCD(0.2, -0.3, 0.1, 1.5)):
        count = round(10**8 * theory.critical_capacity(rule, 0.4, 10**8))
        noise = theory.noise_variance(rule, 0.4, count, 10**8)
        assert noise == pytest.approx(theory.signal(rule, 0.4) ** 2, rel=1e-3)
    assert theory.critical_capacity(ABCD.hopfield(), 0.4) == 0


@pytest.mark.parametrize("gamma", [-3, 0, 1, 2])
def test_the_noise_is_eq_14_with_its_misprint_mended(gamma):
    a, constant = 0.6, 0.1
    pre = -(a**2 + constant) / (a * (gamma + 1))
    q = ((gamma**2 + 1) * (1 - 3 * a**2) - 4 * gamma * a**2) / (gamma + 1) ** 2
    bracket = constant**2 * (2 + q / a**2) + 2 * constant * (3 * a**2 - 1 + q) + a**2 * q
    expected = (1 - a**2) * (bracket + 2 * a**4 + (a**2 - 1) ** 2)
    assert theory.noise_variance(ABCD(constant, gamma * pre, pre), a, 9, 9) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"patterns": torch.ones(3)}, "count, neurons"),
        ({"patterns": torch.tensor([[0, -1, 1]])}, "all 0/1 or all ±1"),
        ({"plastic": torch.ones(2, 2)}, r"plastic must have shape \(3, 3\)"),
        ({"threshold": torch.ones(2)}, "threshold must be"),
        ({"cost": torch.zeros(3, 3)}, "cost must be positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        theory.pseudo_inverse(**{"patterns": torch.ones(1, 3)} | arguments)
