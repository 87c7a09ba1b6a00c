"""The forms in which a layer takes its synapses, and the sizes that it refuses."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_hebb as th
from torch_hebb import _resources
from torch_hebb.functional.compressed import csr

WEIGHTS = torch.tensor([[0, 2.0, 0, -1], [0, 0, 0, 0], [3, 0, 0.5, 0]])

FORMS = {
    "dense": lambda matrix: matrix,
    "numpy": lambda matrix: matrix.numpy(),
    "coo": lambda matrix: matrix.to_sparse(),
    "csr": lambda matrix: matrix.to_sparse_csr(),
    "csc": lambda matrix: matrix.to_sparse_csc(),
    "scipy-csc": lambda matrix: scipy.sparse.csc_matrix(matrix.numpy()),
    "scipy-coo": lambda matrix: scipy.sparse.coo_array(matrix.numpy()),
}

both_forms = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])


@pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")
@both_forms
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_connectome_loads_from_any_form(form, sparse):
    layer = th.DilutedLinear(
        4,
        3,
        mask=form(WEIGHTS != 0),
        plastic=form(WEIGHTS > 0),
        cost=form(WEIGHTS.abs()),
        sparse=sparse,
    )
    layer.set_weights(form(WEIGHTS))
    assert torch.equal(layer.weight_matrix().to_dense(), WEIGHTS)
    dense = layer.to_dense()
    assert torch.equal(dense.mask, WEIGHTS != 0)
    assert torch.equal(dense.plastic, WEIGHTS > 0)
    assert dense.cost[dense.mask].tolist() == [2, 1, 3, 0.5]


@both_forms
def test_unsorted_repeated_and_zero_entries_mean_what_they_do_in_scipy(sparse):
    matrix = scipy.sparse.csr_array(([1, 2, 4, 0], [2, 0, 2, 1], [0, 3, 4]), (2, 3), np.uint16)
    layer = th.DilutedLinear(3, 2, mask=matrix.astype(bool), sparse=sparse)
    layer.set_weights(matrix)
    assert layer.mask.to_dense().tolist() == [[1, 0, 1], [0, 0, 0]]
    assert np.array_equal(layer.weight_matrix().to_dense(), matrix.toarray())


@both_forms
def test_weights_that_do_not_fit_are_refused(sparse):
    layer = th.DilutedLinear(4, 3, mask=WEIGHTS > 0, sparse=sparse)
    before = layer.weight.clone()
    for matrix, message in [
        (WEIGHTS.to_sparse(), "1 weights for synapses that"),
        (WEIGHTS.T, "outputs first"),
        (WEIGHTS / 0, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.set_weights(matrix)
    assert torch.equal(layer.weight, before)
    layer.set_weights(WEIGHTS, ignore_absent=True)
    assert torch.equal(layer.to_dense().weight, WEIGHTS.relu())


@pytest.mark.parametrize(("pointers", "columns"), [([0, 1, 2], [0, 3]), ([0, 3, 2], [0, 1])])
def test_indices_outside_the_shape_are_refused(pointers, columns):
    mask = csr(torch.tensor(pointers), torch.tensor(columns), torch.ones(2).bool(), (2, 3))
    with pytest.raises(ValueError, match="do not fit its shape"):
        th.DilutedLinear(3, 2, mask=mask, sparse=True)


@pytest.mark.parametrize("dilution", [0.0, 0.3, 0.99])
def test_a_seed_gives_the_same_synapses_dense_and_sparse(dilution):
    dense = th.DilutedRecurrent(600, dilution=dilution, seed=4)
    sparse = th.DilutedRecurrent(600, dilution=dilution, seed=4, sparse=True)
    assert torch.equal(sparse.mask.to_dense(), dense.mask)
    assert torch.equal(sparse.active_inputs, dense.active_inputs)


def test_loading_a_state_leaves_the_mask_that_a_layer_was_built_from():
    mask = th.functional.fixed_in_degree_mask(20, 3, seed=0)
    before = mask.to_dense()
    layer, twin = (th.DilutedRecurrent(20, mask=mask, sparse=True) for _ in range(2))
    other = th.DilutedRecurrent(20, mask=th.functional.fixed_in_degree_mask(20, 3), sparse=True)
    layer.load_state_dict(other.state_dict())
    assert torch.equal(layer.columns, other.columns)
    assert torch.equal(mask.to_dense(), before)
    assert torch.equal(twin.mask.to_dense(), before)


def test_a_layer_too_large_is_refused_by_its_dtype(monkeypatch):
    monkeypatch.setattr(_resources, "host_memory", lambda: 200_000)
    assert th.DilutedLinear(100, 100).weight.shape == (100, 100)
    with pytest.raises(MemoryError, match=r"float64.*sparse=True"):
        th.DilutedLinear(100, 100, dtype=torch.float64)
    with pytest.raises(MemoryError, match="sparse=True"):
        th.DilutedRecurrent(1000, dilution=0.99, sparse=True).to_dense()
    with pytest.raises(MemoryError, match="fewer synapses"):
        th.DilutedRecurrent(1000, dilution=0.9, sparse=True)


def test_no_machine_holds_a_million_neurons_dense():
    with pytest.raises(MemoryError, match="sparse=True"):
        th.DilutedRecurrent(1_000_000, dilution=0.999)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/jobs/7", {"jobs/memory.max": "5000", "jobs/7/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_a_containers_limit_counts(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "MEMBERSHIP", tmp_path / "membership")
    assert _resources.host_memory.__wrapped__() == 5000
