import copy
import io
import math

import pytest
import torch
from torch import nn

import torch_hebb as th

EYE = torch.eye(4)


def build(seed, pairs=4, network=None, **options):
    settings = {"activity": [0.05, 0.25], "reward_rate": 0.2, "punishment_rate": 0.1}
    network = th.LayeredNetwork(
        [8, 300, 8], active_inputs=2, seed=seed, **settings | (network or {})
    )
    generator = torch.Generator().manual_seed(seed)
    data = th.functional.random_pairs(
        pairs, 8, 8, active_inputs=2, active_outputs=2, generator=generator
    )
    return th.TrialAndError(network, *data, **options)


def test_it_learns_the_pairs_and_reports_r():
    run = build(0)
    outcome = run.run()
    assert torch.equal(run.network(run.inputs), run.targets)
    assert outcome.performance == pytest.approx(4 / (0.25**2 * 0.75**6) / outcome.steps)
    assert not len(run.advance(10).rewards)


def test_each_pair_is_repeated_until_right_in_shuffled_rounds_up_to_a_flawless_one():
    layer = th.DilutedLinear(4, 4, activation=th.KWinners(1), seed=0)
    run, shown = th.TrialAndError(layer, EYE, EYE.flip(0), verify=False), []
    layer.register_forward_pre_hook(lambda _, inputs: shown.append(int(inputs[0].argmax())))
    right = run.advance(1000).rewards.bool().tolist()
    assert run.steps == len(shown)
    assert all(right[n] or shown[n] == shown[n + 1] for n in range(len(shown) - 1))
    rounds = torch.tensor(shown)[right].view(-1, 4).tolist()
    assert rounds[0] == [0, 1, 2, 3] != rounds[1]
    assert all(sorted(order) == rounds[0] for order in rounds)
    assert right[-4:] == [True] * 4
    assert run.outcome.rounds == len(rounds)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_run_at_its_cap_says_so_and_has_no_r(compiled):
    run = build(0, max_steps=9)
    with th.use_compiled(compiled):
        outcome = run.run()
    assert (outcome.finished, outcome.steps, outcome.performance) == (False, 9, None)
    assert "unfinished" in str(outcome)


def test_punishment_alone_searches_like_independent_neurons():
    slow = {"reward_rate": 0, "punishment_rate": 0.01}
    runs = [build(seed, 28, slow, single_round=True) for seed in range(10)]
    histories = [run.advance(10**6).activity for run in runs]
    hidden, output = (torch.cat([each[name] for each in histories]) for name in histories[0])
    assert [run.found for run in runs] == [28] * 10
    assert len(output) == pytest.approx(10 * runs[0].outcome.a_priori, rel=0.25)
    assert hidden.mean() == pytest.approx(0.05, abs=0.002)
    histogram = th.functional.activity_histogram(output, 8)
    assert (histogram - th.theory.activity_distribution(8, 0.25)).abs().sum() / 2 < 0.05


def test_with_thresholds_dilution_helps():
    def steps(dilution):
        network = {"threshold": 1, "dilution": [0, dilution]}
        return sum(build(seed, 2, network, max_steps=50_000).run().steps for seed in range(10))

    assert 2 * steps(0.7) < steps(0)


def test_a_saved_run_goes_on_like_an_unbroken_one():
    run, other = (build(0, graded=True, baseline_rate=0.1) for _ in range(2))
    other.seed += 1
    run.advance(300)
    torch.save({"network": run.network.state_dict(), "run": run.state_dict()}, file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other.network.load_state_dict(saved["network"])
    other.load_state_dict(saved["run"])
    assert torch.equal(other.advance(2000).rewards, run.advance(2000).rewards)
    assert torch.equal(other.network.output.weight, run.network.output.weight)
    with pytest.raises(ValueError, match="other pairs"):
        build(1).load_state_dict(saved["run"])


def test_any_network_of_layers_serves_with_every_option():
    network = nn.Sequential(
        th.DilutedConv2d(1, 6, 2, activation=th.KWinners(1), hebbian=None, anti_hebbian=None),
        nn.Flatten(),
        th.DilutedLinear(24, 2, activation=th.Sign(), noise=0.3),
    )
    images, targets = torch.eye(9)[[0, 8]].view(2, 1, 3, 3), torch.tensor([[1, -1], [-1, 1]])
    run = th.TrialAndError(
        network, images, targets, graded=True, baseline_rate=0.5, trace_decay=0.5, max_steps=500
    )
    assert run.run().finished


@pytest.mark.parametrize(
    ("options", "inputs", "targets", "message"),
    [
        ({}, EYE[[0, 1, 0]], EYE[:3], "pairs 0 and 2 contradict"),
        ({}, EYE, EYE[:3], "one row for each"),
        ({}, EYE[:0], EYE[:0], "one or more pairs"),
        ({}, EYE[:, :3], EYE, "expected an input of shape"),
        ({}, EYE, EYE[:, :3], "the output's shape"),
        ({}, EYE * math.nan, EYE, "inputs must be finite"),
        ({}, EYE, 2 * EYE - 1, "targets must be 0/1"),
        ({"activation": th.Sign()}, EYE, EYE, "targets must be ±1"),
        ({"activation": nn.Sigmoid()}, EYE, EYE, "end the network with"),
        ({"activation": th.KWinners(2)}, EYE, EYE, "target 0 has 1 firing"),
        ({}, 0 * EYE[:1], EYE[:1], "no path of synapses"),
        ({"mask": EYE.bool()}, EYE, EYE[[0, 1, 3, 2]], "target 2: .* output neuron 3"),
        ({"mask": EYE.bool(), "sparse": True}, EYE, EYE.flip(0), "no path of synapses"),
        ({"mask": EYE.bool(), "threshold": -1}, EYE, EYE, "no path of synapses"),
    ],
)
def test_hopeless_pairs_are_refused_at_the_start(options, inputs, targets, message):
    layer = th.DilutedLinear(4, 4, **options)
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match=message):
        th.TrialAndError(layer, inputs, targets)
    torch.testing.assert_close(layer.state_dict(), before)
    assert layer.training


def test_a_network_in_eval_mode_does_not_learn():
    run = build(0)
    run.network.eval()
    with pytest.raises(RuntimeError, match="eval"):
        run.run()


def test_a_run_goes_on_if_its_last_round_has_undone_a_pair():
    def knows(run):
        assert run.run().finished
        return torch.equal(run.network(run.inputs), run.targets)

    seed = next(seed for seed in range(60) if not knows(build(seed, verify=False)))
    assert knows(build(seed))
