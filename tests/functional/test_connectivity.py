"""Each kind of wiring against its definition, and across the seams between blocks."""

import numpy as np
import pytest
import torch

from torch_hebb.functional import (
    connectivity,
    distance_mask,
    fixed_in_degree_mask,
    from_edges,
    random_mask,
    symmetric_mask,
)

RANDOM_KINDS = {
    "random": lambda seed: random_mask(40, 0.7, seed=seed),
    "in-degree": lambda seed: fixed_in_degree_mask(40, 5, seed=seed),
    "symmetric": lambda seed: symmetric_mask(40, 0.7, seed=seed),
    "distance": lambda seed: distance_mask(torch.arange(40), 9, probability=0.5, seed=seed),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(connectivity, "BLOCK", 50)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("make", RANDOM_KINDS.values(), ids=RANDOM_KINDS)
def test_a_seed_fixes_a_sound_mask_without_self_connections(make):
    mask = make(1)
    parts = mask.crow_indices(), mask.col_indices(), mask.values()
    dense = torch.sparse_csr_tensor(*parts, mask.shape, check_invariants=True).to_dense()
    assert (mask.dtype, mask.col_indices().dtype) == (torch.bool, torch.int32)
    assert not dense.diagonal().any()
    assert torch.equal(dense, make(1).to_dense())
    assert not torch.equal(dense, make(2).to_dense())


@pytest.mark.parametrize("make", RANDOM_KINDS.values(), ids=RANDOM_KINDS)
def test_without_a_seed_torchs_generator_decides(make):
    torch.manual_seed(3)
    first, second = make(None).to_dense(), make(None).to_dense()
    torch.manual_seed(3)
    assert torch.equal(first, make(None).to_dense())
    assert not torch.equal(first, second)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("dilution", [0.1, 0.5, 0.95])
def test_random_synapses_are_independent_draws(dilution):
    mask = random_mask((400, 200), dilution).to_dense().double()
    p = 1 - dilution
    assert mask.mean() == pytest.approx(p, abs=0.006)
    assert mask.sum(1).var() == pytest.approx(200 * p * (1 - p), rel=0.25)
    assert (mask[:, 1:] * mask[:, :-1]).mean() == pytest.approx(p * p, rel=0.2)


def test_the_first_and_last_slot_are_as_likely_as_any():
    masks = torch.stack([random_mask((2, 2), 0.7, seed=s).to_dense() for s in range(600)])
    assert torch.allclose(masks.float().mean(0), torch.tensor(0.3), atol=0.06)


def test_absent_synapses_cost_nothing():
    mask = random_mask(1_000_000, 1 - 1e-8)  # a draw for each of 1e12 slots would never end
    assert len(mask.values()) == pytest.approx(10_000, rel=0.05)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("size", [200, (300, 30)])
def test_a_fixed_in_degree_is_exact_and_favours_no_source(size):
    mask = fixed_in_degree_mask(size, 25).to_dense()
    assert (mask.sum(1) == 25).all()
    assert mask.sum(0).min() > 0.3 * mask.sum(0).float().mean()


def test_the_greatest_in_degree_is_everyone_else():
    assert torch.equal(fixed_in_degree_mask(5, 4).to_dense(), ~torch.eye(5, dtype=torch.bool))


def test_a_symmetric_mask_keeps_its_dilution():
    mask = symmetric_mask(300, 0.8).to_dense()
    assert torch.equal(mask, mask.T)
    assert mask.float().mean() == pytest.approx(0.2, abs=0.01)


def test_distance_equals_the_table_of_all_distances():
    targets, sources = torch.rand(900, 3).double(), torch.rand(700, 3).double()
    mask = distance_mask(targets, 0.7, sources=sources)  # more than one block
    assert torch.equal(mask.to_dense(), torch.cdist(targets, sources) <= 0.7)


def test_on_a_torus_every_neuron_has_four_neighbours():
    grid = torch.cartesian_prod(torch.arange(-2, 3), torch.arange(7))
    assert (distance_mask(grid, 1, period=(5, 7)).to_dense().sum(1) == 4).all()
    assert distance_mask(grid, 1).to_dense().sum(1).min() == 2


def test_the_probability_may_fall_with_distance():
    mask = distance_mask(torch.arange(1500), 3, probability=lambda d: 1 / d).to_dense().float()
    shares = [float(mask.diagonal(offset).mean()) for offset in (1, 2, -3, 4)]
    assert shares == pytest.approx([1, 1 / 2, 1 / 3, 0], abs=0.04)


def test_edges_run_from_column_to_row_and_repeats_add_up():
    edges = {"pre": [2, 0, 2], "post": np.array([0, 1, 0], np.uint8)}
    assert from_edges((2, 3), **edges).to_dense().tolist() == [[0, 0, 1], [1, 0, 0]]
    counts = np.array([200, 1, 100], np.uint8)
    weighted = from_edges((2, 3), **edges, weights=counts)
    assert weighted.to_dense().tolist() == [[0, 0, 300], [1, 0, 0]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: random_mask(3, 1 - 1e-12),
        lambda: symmetric_mask(3, 1 - 1e-12),
        lambda: distance_mask([0, 5, 10], 1),
        lambda: from_edges(3, pre=[], post=[]),
    ],
)
def test_a_mask_may_be_empty(make):
    assert torch.equal(make().to_dense(), torch.zeros(3, 3, dtype=torch.bool))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random_mask(5, 1.0), "fraction of absent"),
        (lambda: random_mask((5, 5, 5), 0.5), r"\(out, in\)"),
        (lambda: random_mask(5, 0.5, seed=-1), "seed"),
        (lambda: random_mask(100_000, 0.5), "beyond the limit"),
        (lambda: symmetric_mask(100_000, 0.5), "beyond the limit"),
        (lambda: fixed_in_degree_mask(10**6, 10**4), "beyond the limit"),
        (lambda: fixed_in_degree_mask(5, 5), "at most 4"),
        (lambda: distance_mask([0, float("nan")], 1), "positions must be finite"),
        (lambda: distance_mask([0, 1], -1), "radius"),
        (lambda: distance_mask([0, 1], 1, period=0), "period"),
        (lambda: distance_mask([0, 1], 1, sources=[[0, 1]]), "dimensions"),
        (lambda: distance_mask([0, 1], 1, probability=2), "probability"),
        (lambda: distance_mask([0, 1], 1, probability=lambda d: d + 1), "probability"),
        (lambda: from_edges(3, pre=[1, 3], post=[1, 2]), "from 0 to 2"),
        (lambda: from_edges(3, pre=[-1], post=[1]), "from 0 to 2"),
        (lambda: from_edges(3, pre=["AVAL"], post=[1]), "numbers named neurons"),
        (lambda: from_edges(3, pre=[0, 1], post=[1]), "one value for each"),
        (lambda: from_edges(3, pre=[0], post=[1], weights=[float("inf")]), "finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
