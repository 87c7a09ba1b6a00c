import copy

import pytest
import torch
from torch import nn

import torch_hebb as th
from tests.learning.monitored import Log, logged, passing_on
from torch_hebb.functional import flip_bits, random_patterns


def assert_shows(log, values, held, name="layer"):
    histogram = log.histograms[f"stability/{name}/all"]
    assert histogram["num"] == sum(histogram["bucket_counts"]) == values.numel()
    assert histogram["sum"] == pytest.approx(values.sum().item(), rel=1e-4, abs=1e-4)
    shown = [log[f"stability/{name}/{each}"] for each in ("least", "share_positive", "share_held")]
    expected = values.min(), (values > 0).double().mean(), held.double().mean()
    assert shown == pytest.approx([each.item() for each in expected], abs=1e-5)


def overloaded(**options):
    options = {"activation": th.Sign(), "hebbian": th.rules.ABCD.hopfield()} | options
    memory = th.DilutedRecurrent(120, dilution=0.5, **options)
    return memory, random_patterns(100, 120, coding=memory.coding)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sparse": True, "offset": 0.1},
        {"activation": th.Step(), "hebbian": th.rules.EnergySaving(), "threshold": 0.5},
        {"activation": th.KWinners(60)},
    ],
)
def test_a_memory_is_judged_by_all_its_patterns_whatever_it_saw_last(options):
    memory, patterns = overloaded(**options)
    for some in patterns.split(30):
        memory.store(some)
    log = logged(memory, flip_bits(patterns[:3], 0.3))
    assert_shows(log, memory.stability(patterns), (memory(patterns) == patterns).all(1))
    assert log["stability/layer/share_held"] < 0.2
    assert "activity/layer/target" not in log or memory.winner_share


def test_a_healthy_memory_needs_no_forward_pass_and_no_step():
    memory, sequence = th.DilutedRecurrent(50), random_patterns(5, 50)
    memory.store_sequence(sequence, 20)
    th.Monitor(memory, log := Log()).write()
    assert_shows(log, memory.stability(sequence, targets=sequence.roll(-1, 0)), torch.ones(5))
    assert log["activity/layer/mean"] == pytest.approx(sequence.mean().item())
    assert log.charts()["layer: stored patterns that hold"] == ["stability/layer/share_held"]


def test_a_memory_that_is_taught_in_batches_is_judged_by_all_of_them():
    memory, patterns = overloaded(hebbian=th.rules.NonLocalEnergySaving())
    monitor = th.Monitor(memory, log := Log(), every=100)
    for pattern in patterns:
        memory.impose(pattern, pattern)
        memory.hebbian_update()
        monitor.step()
    assert_shows(log, memory.stability(patterns), (memory(patterns) == patterns).all(1))


def test_a_loaded_memory_is_judged_by_the_patterns_that_it_is_shown():
    memory, patterns = overloaded()
    memory.store(patterns)
    log = logged(copy.deepcopy(memory), patterns)
    assert_shows(log, memory.stability(patterns), torch.zeros(100))
    assert "stability/layer/least" not in logged(copy.deepcopy(memory), patterns / 2)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: th.DilutedLinear(6, 5, dilution=0.3, threshold=0.2), (64, 6)),
        (lambda: th.DilutedLinear(6, 5, sparse=True, activation=th.Sign()), (8, 8, 6)),
        (lambda: th.DilutedConv2d(2, 5, 2), (64, 2, 3, 3)),
    ],
)
def test_a_layer_shows_the_two_time_stability_of_the_entry_before(layer, shape):
    monitor = th.Monitor(layer := layer(), log := Log(), every=3)
    for step in range(1, 7):
        x = torch.randn(shape)
        states = layer(x)
        if step == 3:
            earlier = x.clone(), states.clone()
        th.reinforce(layer, 0, scale=0.02)
        monitor.step(0)
        x.zero_()  # as a loader that reuses its buffer does

    x, states = earlier
    fired = (states.movedim(1, -1) if len(shape) == 4 else states) > 0
    values = th.functional.two_time_stability(fired, layer.drive(x))
    assert 0.3 < (values > 0).float().mean() < 1
    assert_shows(log, values, (values > 0).all(-1))


@pytest.mark.parametrize("activation", [th.KWinners(1), th.Choice(exploration=1)], ids=str)
def test_among_winners_the_threshold_is_where_the_competition_is_decided(activation):
    monitor = th.Monitor(layer := passing_on(3, activation), log := Log())
    layer(torch.tensor([[9.0, 7, 1], [4, 8, 2]]))
    layer.set_weights(torch.diag(torch.tensor([1.0, 2, 1])))
    monitor.step()
    values = torch.tensor([[-2.5, -2.5, 10.5], [6, 6, 8]])
    assert_shows(log, values, torch.tensor([False, True]))


def test_no_stability_is_shown_that_could_only_be_positive():
    frozen = th.DilutedLinear(4, 9, plastic=False)
    model = nn.Sequential(frozen, th.DilutedLinear(9, 9, activation=th.Sign()))
    monitor = th.Monitor(model, log := Log(), every=2)
    model(x := torch.randn(8, 4))
    th.reinforce(model, 0)
    model(x)  # its states come from the present weights
    monitor.step(0)
    assert not any(tag.startswith("stability/") for tag in log)
    th.reinforce(model, 0)
    monitor.step(0)
    assert {tag.split("/")[1] for tag in log if tag.startswith("stability/")} == {"1"}
