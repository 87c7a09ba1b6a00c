import os
import random
import threading
from dataclasses import dataclass
from typing import NamedTuple

import joblib
import numpy as np
import pytest
import torch
from pandas.testing import assert_frame_equal

import torch_hebb as th


def build(seed, pairs=3, reward_rate=0.2, **options):
    network = th.LayeredNetwork(
        [8, 200, 8],
        active_inputs=2,
        activity=[0.05, 0.25],
        reward_rate=reward_rate,
        punishment_rate=0.1,
        warm_up=200,
        seed=seed,
    )
    data = th.functional.random_pairs(pairs, 8, 8, active_inputs=2, active_outputs=2)
    return th.TrialAndError(network, *data, **options)


def drawing(of_python):
    """A function that draws from the global generators, and that is pickled by value."""

    def draw(seed, size):
        weights = th.DilutedLinear(size, 2).weight
        return {
            "sum": weights.sum() + np.random.rand() + of_python * random.random(),
            "type": str(weights.dtype),
            "compiled": th.kernels.enabled(),
            "place": (os.getpid(), threading.get_ident()),
        }

    return draw


def sweep(of_python=True, **options):
    """The table of a sweep under unusual choices of the caller's, and where its runs were made."""
    torch.set_default_dtype(torch.float64)
    try:
        with th.use_compiled(False):
            table = th.independent_runs(drawing(of_python), range(3), {"size": [2, 5]}, **options)
    finally:
        torch.set_default_dtype(torch.float32)
    assert set(zip(table.type, table.compiled, strict=True)) == {("torch.float64", False)}
    return table, set(table.pop("place"))


def test_a_grid_gives_a_row_for_each_combination_and_seed():
    def run(seed, a, b, name):
        return {"a": a, "total": torch.tensor(seed + a + b), "each": torch.arange(2)}

    grid = {"a": [10, 20], "b": torch.tensor([100, 200]), "name": "one"}
    table = th.independent_runs(run, np.arange(2), grid, processes=1)
    assert list(table) == ["a", "b", "name", "seed", "total", "each"]
    assert table.total.tolist() == [110, 111, 210, 211, 120, 121, 220, 221]
    assert (table.total.dtype, table.each[0].tolist()) == (np.int64, [0, 1])


@dataclass
class Data:
    value: int


class Named(NamedTuple):
    value: int


@pytest.mark.parametrize(("kind", "column"), [(Data, "value"), (Named, "value"), (int, "result")])
def test_any_result_becomes_columns(kind, column):
    table = th.independent_runs(kind, [3, 4], processes=1)
    assert table.to_dict("list") == {"seed": [3, 4], column: [3, 4]}


def test_a_list_of_settings_is_taken_as_it_is():
    settings = [{"sizes": [1, 2]}, {"sizes": [3]}]
    table = th.independent_runs(lambda _, sizes: sum(sizes), [0], settings, processes=1)
    assert table.result.tolist() == [3, 3]


def test_threads_and_processes_give_the_table_of_a_plain_loop():
    before = torch.get_rng_state(), np.random.get_state()[1], torch.get_num_threads()
    expected, here = sweep(processes=1)
    assert expected["sum"].nunique() == 6
    for options in {"threads": 2}, {"processes": 2}:
        table, places = sweep(**options)
        assert_frame_equal(table, expected)
        assert not places & here
    joblib.externals.loky.get_reusable_executor().shutdown()
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()
    assert torch.get_num_threads() == before[2]


def test_the_same_call_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    expected, here = sweep(of_python=False, processes=1)  # Dask's own threads draw from `random`
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0}
    with (
        distributed.LocalCluster(2, 1, dashboard_address=None, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        table, places = sweep(of_python=False)
        outcomes = th.independent_runs(build, range(2))
    assert_frame_equal(table, expected)
    assert not places & here
    assert outcomes == th.independent_runs(build, range(2), threads=1)


def test_a_backend_that_returns_all_results_at_once_serves_too():
    class AllAtOnce(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=AllAtOnce(), n_jobs=2):
        assert th.independent_runs(abs, range(3)).result.tolist() == [0, 1, 2]


def test_a_run_may_hold_a_sweep_of_its_own():
    def outer(seed):
        return th.independent_runs(lambda inner: seed + inner, range(3), threads=2).result.sum()

    assert th.independent_runs(outer, range(2), threads=2).result.tolist() == [3, 6]


def test_trial_and_error_runs_are_finished_in_this_process(monkeypatch):
    def seeded(seed):
        torch.manual_seed(seed)
        return build(seed).run()

    def noted(seed):
        built.append(build(seed))
        return built[-1]

    alone, built = [seeded(seed) for seed in range(3)], []
    assert len(set(alone)) == 3
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    assert th.independent_runs(noted, range(3)) == alone
    assert [run.finished for run in built] == [True] * 3

    table = th.independent_runs(build, [0], {"max_steps": [2, 10**6]}, threads=2)
    assert table.finished.tolist() == [False, True]
    np.testing.assert_equal(table.performance.tolist(), [np.nan, alone[0].performance])


def test_an_interruption_ends_the_other_runs():
    def endless_or_interrupted(seed):
        if seed:
            raise KeyboardInterrupt
        return build(0, 28, reward_rate=0, max_steps=10**15)

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        th.independent_runs(endless_or_interrupted, range(2), threads=2, progress=False)
    for thread in set(threading.enumerate()) - before:
        if "worker" in thread.name:
            thread.join(20)
            assert not thread.is_alive()


def test_an_error_names_its_run():
    with pytest.raises(ZeroDivisionError, match="'by': 0, 'seed': 7"):
        th.independent_runs(lambda seed, by: seed / by, [7], {"by": [1, 0]}, processes=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 8}, r"range\(8\)"),
        ({"seeds": [0.5]}, "a seed must be"),
        ({"settings": {"seed": [1]}}, "second argument"),
        ({"settings": {"load": []}}, "no values"),
        ({"settings": [0.1]}, "list of dicts"),
        ({"settings": {"load": [2]}}, "'load' would hide"),
        ({"threads": 2}, "either processes or threads"),
    ],
)
def test_bad_arguments(arguments, message):
    defaults = {"build": lambda _, **__: {"load": 1}, "seeds": [0], "processes": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        th.independent_runs(**defaults | arguments)
