"""The forms in which patterns come, and the record of those that were stored."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb import functional, plots, theory
from torch_hebb.memory import taught

PATTERNS = torch.tensor([[1, -1, 1, -1, 1, 1, -1, -1], [1, 1, -1, -1, 1, -1, 1, -1]])


def spins(**options):
    return th.DilutedRecurrent(8, **{"activation": th.Sign(), "seed": 0} | options)


def trained():
    (memory := spins()).store(PATTERNS, 5)
    return memory


def weights_after(method, *arguments, **options):
    getattr(memory := spins(), method)(*arguments, **options)
    return memory.weight


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: read_only(x.astype(np.float32)),
        lambda x: x[::-1].astype(">i2")[::-1],
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda x: functional.flip_bits(x, 0.5),
        lambda x: functional.noisy_clusters(x, 3, 0.2),
        lambda x: functional.overlap(x, x[0]),
        lambda x: functional.two_time_stability(x, x[0], x[1]),
        lambda x: functional.activity_histogram(x > 0, 2),
        lambda x: weights_after("store", x, targets=x),
        lambda x: weights_after("store_sequence", x),
        lambda x: weights_after("solve", x),
        lambda x: trained().recall(x, clamp=x > 0),
        lambda x: trained().recall_and_learn(x, steps=1),
        lambda x: trained().stability(x),
        lambda x: trained().energy(x),
        lambda x: th.basin_radius(trained(), x),
        lambda x: th.storage_capacity(spins(threshold=9.0), x),
        lambda x: theory.pseudo_inverse(x),
        lambda x: theory.low_load_pseudo_inverse(x),
        lambda x: theory.maximal_efficiency(x),
        lambda x: theory.mean_weights(x, 0.1, 2, rate=0.1),
        lambda x: theory.stationary_weights(x, 0.1),
        lambda x: theory.a_priori_trials(x, activity=0.5),
        lambda x: th.TrialAndError(th.DilutedLinear(8, 8, activation=th.Sign()), x, x).targets,
    ],
)
def test_an_array_gives_what_a_tensor_does(call, form):
    results = []
    for patterns in PATTERNS, form(PATTERNS.numpy().copy()):
        torch.manual_seed(0)
        results.append(call(patterns))
    torch.testing.assert_close(*results, check_dtype=False)


def test_figures_take_arrays_and_what_holds_no_numbers_is_refused():
    assert plots.recall_figure(PATTERNS.numpy(), PATTERNS.tolist()).axes
    assert plots.rates_figure(PATTERNS.numpy()).axes
    with pytest.raises(TypeError, match="real numbers"):
        spins().store(np.array(list("abcdefgh")))
    with pytest.raises(ValueError, match="from 0 to 255; binarise"):
        functional.flip_bits(np.array([0, 255], np.uint8), 0.5)


@pytest.mark.parametrize("activation", [th.Tanh(), nn.Tanh(), nn.Sigmoid(), nn.ReLU()], ids=str)
@pytest.mark.parametrize("method", ["store", "store_sequence", "solve"])
def test_graded_patterns_are_refused_where_only_their_signs_would_be_stored(activation, method):
    memory = spins(activation=activation)
    with pytest.raises(ValueError, match=r"only which neurons fire.*binarise"):
        getattr(memory, method)(torch.rand(2, 8))
    assert not memory.weight.any()


def test_graded_patterns_are_refused_within_a_chain_too():
    rule = th.rules.chain(th.rules.EnergySaving(), th.rules.SoftBounds(-1, 1))
    with pytest.raises(ValueError, match="EnergySaving stores only"):
        spins(activation=th.Tanh(), hebbian=rule).store(torch.rand(8))


def test_graded_states_are_learnt_where_they_can_be():
    keys = PATTERNS * torch.linspace(0.5, 1, 8)
    (memory := spins(activation=th.Tanh())).store(keys, 60, targets=PATTERNS)
    torch.testing.assert_close(memory.stability(keys, targets=PATTERNS), torch.ones(2, 8))

    with pytest.raises(ValueError, match="ABCD stores only"):
        spins(activation=th.Tanh(), hebbian=th.rules.ABCD.hopfield()).store(keys, targets=PATTERNS)


def test_a_memory_knows_each_pattern_that_it_was_taught_once():
    memory, firing = trained(), PATTERNS > 0
    memory.solve(PATTERNS)
    memory.store_sequence(PATTERNS)
    memory.impose(~firing[0], ~firing[0])
    memory.recall_and_learn(-PATTERNS[1], steps=2)
    patterns, targets = memory.stored_patterns()
    assert torch.equal(patterns, torch.cat([firing, firing, ~firing[:1]]))
    assert torch.equal(targets, torch.cat([firing, firing.flip(0), ~firing[:1]]))

    for other in copy.deepcopy(memory), pickle.loads(pickle.dumps(memory)):
        assert other.stored_patterns()[0].shape == (0, 8)
    memory.reset_parameters()
    assert len(memory.stored_patterns()[0]) == 0
    (memory := trained()).load_state_dict(spins().state_dict())
    assert len(memory.stored_patterns()[0]) == 0


def test_a_call_that_fails_leaves_no_pattern():
    memory = spins(hebbian=th.rules.EnergySaving(rate=1e20))
    with th.use_compiled(False), pytest.raises(th.DivergenceError):
        memory.store(PATTERNS, 9)
    assert len(memory.stored_patterns()[0]) == 0


def test_of_a_stream_a_uniform_sample_is_kept(monkeypatch):
    monkeypatch.setattr(taught, "MOST_PATTERNS", 100)
    memory, stream = th.DilutedRecurrent(40), functional.random_patterns(2000, 40)
    stream[:, 0] = torch.arange(2000) < 1000
    memory.impose(stream, stream)
    kept, _ = memory.stored_patterns()
    assert 60 < len(kept) <= 100
    assert kept[:, 0].float().mean() == pytest.approx(0.5, abs=0.15)
    memory.impose(stream, stream)
    assert torch.equal(memory.stored_patterns()[0], kept)
