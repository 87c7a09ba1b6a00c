import numpy as np
import pytest
import torch

import torch_hebb as th
from torch_hebb.functional import overlap, random_patterns
from torch_hebb.memory import probes, verdicts


def taught(count=8, neurons=60, activity=0.5, **options):
    options = {"dilution": 0.4, "activation": th.Sign(), "dtype": torch.float64} | options
    memory = th.DilutedRecurrent(neurons, **options)
    patterns = random_patterns(count, neurons, activity=activity, exact=True, coding=memory.coding)
    memory.store(patterns, 15)
    return memory, patterns


def seeded():
    return torch.Generator().manual_seed(1)


def plain_radius(memory, patterns, trials=10, share=0.9, least_overlap=1.0, **options):
    """The definition: every cue of every pattern runs to its end, at every radius."""
    neurons, generator = memory.in_features, seeded()
    copies = patterns.expand(trials, *patterns.shape)
    inside = torch.zeros(patterns.shape[:-1], dtype=torch.int64)
    outside = inside + neurons // 2 + 1
    while (outside - inside > 1).any():
        flips = (inside + outside) // 2
        order = torch.rand(copies.shape, generator=generator).argsort(dim=-1, stable=True)
        cues = torch.where(order < flips[..., None], 1 + memory.coding.value - copies, copies)
        right = overlap(memory.recall(cues, **options), patterns) >= least_overlap - 1e-6
        holds = right.sum(0) >= share * trials - 1e-9
        inside, outside = flips.where(holds, inside), outside.where(holds, flips)
    return inside / neurons


@pytest.mark.parametrize(
    ("layer", "options"),
    [
        ({}, {}),
        ({"activation": th.Step(), "threshold": 0.3}, {"steps": 7}),
        ({"sparse": True}, {"steps": 30, "trials": 5, "share": 0.6}),
        ({"offset": 0.1}, {"steps": 30, "share": 1}),
        ({"activation": th.KWinners(12), "activity": 0.2, "threshold": -1.0}, {"steps": 30}),
        ({"count": 14}, {"least_overlap": 0.8, "steps": 31}),
    ],
)
def test_stopping_early_changes_no_radius(layer, options, monkeypatch):
    memory, patterns = taught(**layer)
    expected, judged = plain_radius(memory, patterns, **options), []
    assert len(expected.unique()) > 2
    worst_first = verdicts.Judge._worst_first
    monkeypatch.setattr(
        verdicts.Judge, "_worst_first", lambda *args: judged.append(1) or worst_first(*args)
    )
    assert torch.equal(th.basin_radius(memory, patterns, generator=seeded(), **options), expected)
    assert judged


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1},
        {"steps": 2, "sequential": True},
        {"steps": 9, "activation": th.Tanh(4)},
        {"steps": 9, "clamp": torch.arange(60) < torch.arange(4).view(2, 2, 1) * 3},
    ],
)
def test_other_dynamics_and_shapes(options):
    memory, patterns = taught(4)
    patterns = patterns.view(2, 2, 60)
    radii = th.basin_radius(memory, patterns, generator=seeded(), **options)
    assert torch.equal(radii, plain_radius(memory, patterns, **options))


@pytest.mark.parametrize("neurons", [1, 256, 257])
def test_the_order_of_the_draws_is_torchs_even_among_ties(neurons):
    draws = torch.rand(3, neurons)
    draws[0] = (draws[0] * 4).floor() / 4
    draws[1, 0] = 1 - 2**-24
    expected = draws.argsort(dim=-1, stable=True)
    np.testing.assert_array_equal(probes._random_orders(draws.numpy()), expected.numpy())


def test_basins_shrink_with_the_load_and_strangers_have_none():
    memory, patterns = taught(4, 100, dilution=0)
    others = random_patterns(40, 100, coding=memory.coding)
    wide = th.basin_radius(memory, patterns)
    assert not th.basin_radius(memory, others[:2]).any()
    memory.store(torch.cat([patterns, others]), 30)
    assert 0 < th.basin_radius(memory, patterns).mean() < 0.2 < wide.min()


def test_a_pattern_that_is_nearly_a_fixed_point_has_a_basin_at_a_lower_overlap():
    memory, patterns = taught(2)
    patterns[:, 0] *= -1
    assert not th.basin_radius(memory, patterns).any()
    assert th.basin_radius(memory, patterns, least_overlap=0.9).min() > 0.2


def test_the_generator_also_fixes_the_thermal_noise():
    memory, patterns = taught()
    options = {"temperature": 0.4, "steps": 5, "least_overlap": 0.9}
    before = torch.get_rng_state()
    assert th.basin_radius(memory, patterns, generator=seeded(), **options).any()
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("activity", [0.02, 0.98])
def test_a_network_that_falls_silent_or_saturates_recalls_nothing(activity):
    memory = th.DilutedRecurrent(200, activation=th.Sign(), hebbian=th.rules.ABCD.hopfield())
    patterns = random_patterns(60, 200, activity=activity, exact=True, coding=memory.coding)
    assert th.storage_capacity(memory, patterns) <= 2 / 200
    memory.store(patterns)
    assert overlap(memory.recall(patterns), patterns).min() > 0.95
    assert not th.basin_radius(memory, patterns, least_overlap=0.1).any()


def test_a_rule_that_suits_sparse_patterns_has_its_capacity():
    memory = th.DilutedRecurrent(60, hebbian=th.rules.NonLocalEnergySaving(), threshold=1.0)
    patterns = random_patterns(120, 60, activity=0.1, exact=True)
    assert 0.5 < th.storage_capacity(memory, patterns, cycles=20) < 2
    with pytest.raises(ValueError, match="all 5 patterns fit"):
        th.storage_capacity(memory, patterns[:5], cycles=20)


def test_bad_options_are_refused_even_if_no_pattern_is_stable():
    memory = th.DilutedRecurrent(4, activation=th.Tanh())
    with pytest.raises(ValueError, match="steps must be"):
        th.basin_radius(memory, torch.ones(4), steps=-1)
    with pytest.raises(ValueError, match="binarise"):
        th.basin_radius(memory, torch.full((4,), 0.5))
