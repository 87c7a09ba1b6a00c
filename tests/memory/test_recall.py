import copy

import pytest
import torch

import torch_hebb as th
from torch_hebb.functional import flip_bits, overlap, random_patterns

SPINS = th.Coding.BIPOLAR


def random_network(neurons=12, **options):
    """Asymmetric weights, which give fixed points and cycles of many lengths."""
    memory = th.DilutedRecurrent(
        neurons, dilution=0.3, threshold=torch.randn(neurons) / 3, dtype=torch.float64, **options
    )
    memory.weight.normal_()
    return memory


@pytest.fixture
def trained():
    memory = th.DilutedRecurrent(100, activation=th.Sign())
    patterns = random_patterns(6, 100, coding=SPINS)
    memory.store(patterns, 10)
    return memory, patterns


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("activation", [th.Step(), th.Sign(), th.KWinners(4)])
@pytest.mark.parametrize("steps", [0, 1, 37])
def test_parallel_recall_is_repeated_calling(activation, sparse, steps, monkeypatch):
    monkeypatch.setattr("torch_hebb.functional.dynamics.SCRATCH", 1)  # two batches of cues
    memory = random_network(activation=activation, sparse=sparse, offset=0.1)
    path = [random_patterns(60, 12, coding=memory.coding).double().view(3, 20, 12)]
    for _ in range(steps):
        path.append(memory(path[-1]))
    assert torch.equal(memory.recall(path[0], steps=steps), path[-1])
    trajectory = memory.settle(path[0], steps=steps, trajectory=True).trajectory
    assert torch.equal(trajectory, torch.stack(path)[: len(trajectory)])
    assert torch.equal(trajectory[-1], path[-1])


@pytest.mark.parametrize("sparse", [False, True])
def test_sequential_recall_moves_one_neuron_at_a_time(sparse):
    memory = random_network(activation=th.Tanh(2), sparse=sparse, offset=0.1)
    cues, order, clamp = (
        torch.rand(4, 12).double() - 0.5,
        torch.randperm(12),
        torch.rand(4, 12) < 0.3,
    )
    states = cues.clone()
    for neuron in 2 * order.tolist():
        states[:, neuron] = torch.where(clamp, cues, memory(states))[:, neuron]
    torch.testing.assert_close(memory.recall(cues, steps=2, sequential=order, clamp=clamp), states)


def test_each_cue_gets_its_own_verdict():
    """Neurons 0 to 2 pass a spike round, 3 keeps its own, and 4 to 9 hand one down to nothing."""
    weight = torch.zeros(10, 10)
    weight[[1, 2, 0, 3, 5, 6, 7, 8, 9], range(9)] = 1
    memory = th.DilutedRecurrent(10, mask=weight.bool())
    memory.weight.copy_(weight)
    recall = memory.settle(torch.eye(10)[[0, 3, 8, 4]], steps=20)
    assert recall.period.tolist() == [3, 1, 1, 1]
    assert recall.steps[1:].tolist() == [0, 2, 6]
    assert recall.ending.tolist() == [th.Ending.CYCLE] + 3 * [th.Ending.FIXED_POINT]
    assert memory.settle(torch.eye(10)[4], steps=4).ending == th.Ending.CAP


def test_a_dying_oscillation_is_no_cycle():
    memory = th.DilutedRecurrent(1, self_connections=True, activation=th.Tanh())
    memory.weight.fill_(-0.9)
    assert memory.settle(torch.tensor([0.5]), steps=500).ending == th.Ending.FIXED_POINT


@pytest.mark.parametrize(
    "options", [{}, {"sequential": True}, {"activation": th.Tanh(5)}, {"temperature": 0.1}]
)
def test_every_dynamics_recalls_and_changes_nothing(trained, options):
    memory, patterns = trained
    cues = flip_bits(patterns, 0.1)
    before, given = copy.deepcopy(memory.state_dict()), cues.clone()
    assert overlap(memory.recall(cues, **options), patterns).min() == 1
    assert torch.equal(cues, given)
    assert memory.last_record is None
    torch.testing.assert_close(memory.state_dict(), before, rtol=0, atol=0)


def test_clamping_keeps_the_known_part_and_fills_in_the_rest(trained):
    memory, patterns = trained
    known, cues = torch.arange(100) < 50, patterns.clone()
    cues[:, 0] *= -1
    states = memory.recall(cues * known, clamp=known)
    assert torch.equal(states, cues)


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(("activation", "slope"), [(th.Step(), 1), (th.Sign(), 2)])
def test_temperature_follows_glauber(activation, slope, sequential):
    drive = torch.tensor([-1.0, 0.0, 0.5])
    memory = th.DilutedRecurrent(3, activation=activation, threshold=-drive)
    options = {"steps": 1, "temperature": 2.0, "sequential": sequential}
    first, again = (
        memory.recall(torch.ones(20_000, 3), generator=torch.Generator().manual_seed(1), **options)
        for _ in range(2)
    )
    assert torch.equal(first, again)
    expected = torch.sigmoid(slope * drive / 2)
    torch.testing.assert_close((first > 0).float().mean(0), expected, rtol=0, atol=0.01)


def test_sequential_recall_never_raises_the_energy():
    memory = th.DilutedRecurrent(30, threshold=torch.randn(30), offset=0.3, dtype=torch.float64)
    memory.weight.normal_().add_(memory.weight.T.clone())
    path = memory.settle(random_patterns(20, 30), sequential=True, trajectory=True).trajectory
    changes = memory.energy(path).diff(dim=0)
    assert changes.max() <= 0 > changes[0].max()


def test_a_sequence_is_replayed():
    memory, sequence = th.DilutedRecurrent(80), random_patterns(5, 80)
    memory.store_sequence(sequence, cycles=30)
    recall = memory.settle(flip_bits(sequence[0], 0.05), steps=21, trajectory=True)
    assert torch.equal(recall.trajectory[5:10], sequence)
    assert recall.period == 5
    assert memory.stability(sequence, targets=sequence.roll(-1, 0)).min() > 0


def test_double_dynamics_is_eqs_6_and_51_together():
    memory = random_network(active_inputs=5)
    weight, cues = memory.weight * memory.mask, random_patterns(2, 12).double()
    paths = memory.recall_and_learn(cues, steps=3)
    for path, state in zip(paths.unbind(1), cues, strict=True):
        for recorded in path[1:]:
            drive = weight @ state - memory.threshold
            weight += 0.1 * memory.mask * torch.outer(2 * state - 1 - drive, state)
            state = (drive > 0).double()
            assert torch.equal(recorded, state)
    torch.testing.assert_close(memory.weight.data, weight)


def test_synaptic_energy_weighs_plastic_synapses_by_their_cost():
    memory = th.DilutedRecurrent(2, cost=torch.tensor([[9.0, 2.0], [3.0, 9.0]]))
    before = torch.tensor([[5.0, 1.0], [-2.0, 5.0]])
    assert memory.synaptic_energy(before) == 2 + 3 * 4
    assert memory.synaptic_energy(before, per_synapse=True) == 7


def test_an_empty_batch():
    recall = th.DilutedRecurrent(3).settle(torch.empty(0, 3), trajectory=True)
    assert (recall.states.shape, recall.trajectory.shape) == ((0, 3), (1, 0, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cues": torch.tensor([0, 1, 1])}, r"2 \* cues - 1"),
        ({"cues": torch.tensor([0, 1, 1]), "clamp": torch.tensor(True)}, r"2 \* cues - 1"),
        ({"clamp": torch.ones(3)}, "clamp must be bool"),
        ({"clamp": torch.ones(2).bool()}, "clamp must broadcast"),
        ({"sequential": torch.tensor([0, 0, 1])}, "randperm"),
        ({"activation": th.Step()}, "states are ±1"),
        ({"temperature": -1}, "temperature must be"),
        ({"steps": 1.5}, "steps must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        th.DilutedRecurrent(3, activation=th.Sign()).recall(**{"cues": torch.ones(3)} | options)
