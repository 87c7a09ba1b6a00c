"""Dale's law and bounds, in every rule and layer."""

import copy
import pickle
import zlib

import pytest
import scipy.sparse
import torch
from torch import nn

import torch_hebb as th
from tests.test_invariants import KINDS, PAIRS, learn

SIGNS = torch.tensor([True, False, True])


def matrix(layer, values=None):
    values = layer.weight if values is None else values
    return layer.synapses.matrix(values).to_dense() if layer.sparse else values


def assert_signs(layer, values=None):
    weights = matrix(layer, values)
    assert (weights[:, layer.excitatory] >= 0).all()
    assert (weights[:, ~layer.excitatory] <= 0).all()


@pytest.mark.parametrize(("rule", "kind"), PAIRS)
def test_no_rule_flips_a_sign_or_crosses_a_bound_and_rewiring_keeps_the_count(rule, kind):
    torch.manual_seed(zlib.crc32(f"{rule} {kind}".encode()))
    build, shape, _ = KINDS[kind]
    lowest, highest = (size * (0.1 + torch.rand(shape, dtype=torch.float64)) for size in (-1, 0.5))
    if kind == "sparse":  # it cannot know an absent synapse's own bounds
        lowest, highest = lowest[:1].min(), highest[:, :1]
    options = {"activation": th.Sign(), "hebbian": rule, "noise": 0.5, "dtype": torch.float64}
    layer = build(dilution=0.4, excitatory=0.6, bounds=(lowest, highest), **options)
    count = layer.mask.to_dense().sum()
    for _ in range(2):
        learn(layer, kind, steps=2)
        th.rewire(layer, 0.3)
        assert_signs(layer)
        assert ((lowest <= matrix(layer)) & (matrix(layer) <= highest)).all()
        assert layer.mask.to_dense().sum() == count


@pytest.mark.parametrize("sparse", [False, True])
def test_the_write_stops_at_zero_and_at_the_bounds(sparse):
    bounds = None, torch.tensor([[9.0, 9, 1.5], [9, -0.5, 9]])
    layer = th.DilutedLinear(3, 2, excitatory=SIGNS, bounds=bounds, sparse=sparse)
    layer.set_weights(torch.tensor([[1.0, -1, 1], [1, -1, 1]]))
    layer.apply_change(torch.tensor([[-3.0, 3, 3], [2, 3, -0.5]]).view(layer.weight.shape))
    assert matrix(layer).tolist() == [[0, 0, 1.5], [3, -0.5, 0.5]]


@pytest.mark.parametrize("sparse", [False, True])
def test_the_first_weights_are_in_balance_and_as_large_as_free_ones(sparse):
    free, layer = (
        th.DilutedLinear(200, 30, dilution=0.5, excitatory=share, sparse=sparse, seed=0)
        for share in (None, 0.8)
    )
    assert layer.excitatory.sum() == 160
    assert_signs(layer)
    assert matrix(layer).sum(1).abs().max() < 1e-5
    torch.testing.assert_close(matrix(layer).norm(dim=1), matrix(free).norm(dim=1))


@pytest.mark.parametrize("share", [0, 1.0, True])
def test_one_kind_of_neuron_needs_no_balance(share):
    layer = th.DilutedLinear(6, 4, excitatory=share)
    assert (layer.weight.sign() == (1 if share else -1)).all()


def test_a_grouped_convolution_has_a_sign_for_each_input_channel():
    layer = th.DilutedConv2d(4, 6, 2, groups=2, excitatory=[True, False, False, True])
    for _ in range(3):
        layer(torch.rand(2, 4, 3, 3))
        th.reinforce(layer, 0, scale=20)
    signs = torch.tensor([[1, -1]] * 3 + [[-1, 1]] * 3)[..., None, None]
    assert (layer.weight * signs >= 0).all()


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("plastic", [None, False])
def test_feedback_synapses_obey_the_law(fixed, plastic):
    options = {"dilution": 0.3, "excitatory": 0.75, "bounds": (-0.3, 0.2)}
    layers = [
        th.DilutedLinear(5, 64, activation=nn.ReLU()),
        th.DilutedLinear(64, 64, activation=nn.ReLU(), plastic=plastic, **options),
        th.DilutedLinear(64, 3, activation=th.Choice(), sparse=True, **options),
    ]
    model = th.Feedback(nn.Sequential(*layers), fixed=fixed)
    for _ in range(5):
        th.reinforce(model, model(torch.rand(8, 5)).argmax(1) == 0, scale=10)
        th.rewire(model, 0.2)
    for layer in layers[1:]:
        for weights in (layer.weight, layer.feedback):
            assert_signs(layer, weights)
            assert -0.3 - 1e-7 <= weights.min() <= weights.max() <= 0.2 + 1e-7


def test_a_normalized_rule_moves_the_mean_potential_alike_with_and_without_limits():
    rule = th.rules.NormalizedThreeFactor(rate=1.0, decay=0)
    limited = th.DilutedLinear(10, 4, hebbian=rule, bounds=(-0.4, 0.4), dtype=torch.float64)
    free, x, signal = copy.deepcopy(limited), torch.rand(6, 10), torch.randn(6, 4)
    free.bounds = None
    for layer in (limited, free):
        layer(x)
        th.modulate(layer, signal)
    assert not torch.allclose(limited.weight, free.weight)
    torch.testing.assert_close(*(each.drive(each.accept(x)).mean(0) for each in (limited, free)))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_memory_stores_within_its_limits_and_keeps_them_in_a_file(sparse, tmp_path):
    highest = 0.5 + torch.rand(60, 60)
    memory = th.DilutedRecurrent(
        60, activation=th.Sign(), excitatory=0.5, bounds=(None, highest), sparse=sparse
    )
    patterns = torch.randn(4, 60).sign()
    memory.store(patterns, cycles=30)
    assert_signs(memory)
    assert (memory.stability(patterns) > 0).all()
    th.save_memory(memory, tmp_path / "memory.pt")
    loaded = th.load_memory(tmp_path / "memory.pt")
    assert torch.equal(loaded.excitatory, memory.excitatory)
    assert torch.equal(loaded.upper_bound, memory.upper_bound)


def test_the_solver_refuses_signs():
    memory = th.DilutedRecurrent(20, activation=th.Sign(), excitatory=0.5)
    with pytest.raises(ValueError, match="signs"):
        memory.solve(torch.randn(2, 20).sign())


def test_limits_survive_copies_conversions_and_the_meta_device():
    options = {"dilution": 0.3, "excitatory": SIGNS, "bounds": (-torch.rand(2, 3), None), "seed": 0}
    layer = th.DilutedLinear(3, 2, **options)
    late = th.DilutedLinear(3, 2, device="meta", **options).to_empty(device="cpu")
    late.reset_parameters()
    for twin in (late, pickle.loads(pickle.dumps(layer)), layer.to_sparse().to_dense()):
        assert torch.equal(twin.weight, layer.weight)
        assert torch.equal(twin.excitatory, SIGNS)
        assert torch.equal(twin.lower_bound[layer.mask], layer.lower_bound[layer.mask])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"excitatory": 80}, r"in \[0, 1\]"),
        ({"excitatory": [True, False]}, "each of the 3 presynaptic"),
        ({"excitatory": [1, -1, 1]}, "signs > 0"),
        ({"excitatory": "most"}, "must be a share"),
        ({"excitatory": SIGNS, "bounds": (0.1, None)}, "admit the sign"),
        ({"bounds": (torch.ones(2, 3), 0.5)}, "no weight for 6 synapses"),
        ({"bounds": (torch.full((3,), torch.nan), None)}, "NaN"),
        ({"bounds": (torch.zeros(3, 2), None)}, "outputs first"),
        ({"bounds": (torch.nan, None)}, "lowest < highest"),
        ({"bounds": ("low", 1)}, "numbers, tensors or None"),
    ],
)
def test_impossible_limits_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        th.DilutedLinear(3, 2, **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_set_weights_names_what_it_would_drop(sparse):
    connectome = torch.tensor([[0.0, 3, 0], [1, 0, 0], [6, 0, 0]])
    layer = th.DilutedRecurrent(3, mask=connectome != 0, sparse=sparse)
    with pytest.raises(ValueError, match=r"1 weights .* 60% .* its transpose fits"):
        layer.set_weights(scipy.sparse.csr_array(connectome.T.numpy()))
    assert not layer.weight.any()
    with pytest.warns(UserWarning, match=r"1 weights .* 60% .* its transpose fits"):
        layer.set_weights(connectome.T)
    layer.set_weights(torch.ones(3, 3), ignore_absent=True)
    assert torch.equal(matrix(layer), connectome.sign())


def test_set_weights_refuses_wrong_signs_and_clips_to_the_bounds():
    layer = th.DilutedLinear(3, 1, excitatory=SIGNS, bounds=(-2, 2), plastic=SIGNS[None])
    with pytest.raises(ValueError, match=r"1 synapses .* wrong sign"):
        layer.set_weights(torch.ones(1, 3))
    with pytest.warns(UserWarning, match="1 weights beyond the bounds"):
        layer.set_weights(torch.tensor([[1.0, -5, 5]]))
    assert layer.weight.tolist() == [[1, -5, 2]]
