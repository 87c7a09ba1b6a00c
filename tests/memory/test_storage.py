import copy
import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch

import torch_hebb as th
from torch_hebb.functional import flip_bits, random_patterns
from torch_hebb.memory import compiled_storage
from torch_hebb.memory.kernels import store_dense
from torch_hebb.rules import ABCD, EnergySaving, NonLocalEnergySaving, SignTable


def memory_for(rule, neurons=53, **options):
    """Nothing about it is regular: size, wiring, fixed synapses, thresholds or first weights."""
    memory = th.DilutedRecurrent(
        neurons,
        dilution=0.4,
        plastic=torch.rand(neurons, neurons) < 0.8,
        threshold=torch.randn(neurons),
        hebbian=rule,
        dtype=torch.float64,
        **options,
    )
    memory.weight.normal_(0, 0.1)
    return memory


def one_by_one(memory, patterns, targets, cycles):
    memory = copy.deepcopy(memory)
    for pattern, target in cycles * list(zip(patterns, targets, strict=True)):
        memory.impose(pattern, target)
        memory.hebbian_update()
    return memory.weight


@pytest.fixture
def compiled_calls(monkeypatch):
    """Sends even the smallest jobs to the compiled loops, and counts them."""
    calls, store = [], compiled_storage.store
    monkeypatch.setattr(compiled_storage, "WORTH_LOADING", 0)
    monkeypatch.setattr(compiled_storage, "store", lambda *args: calls.append(store(*args)))
    return calls


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("activation", [th.Step(), th.Sign()])
@pytest.mark.parametrize(
    "rule", [EnergySaving(margin=2), EnergySaving(rectify=True), NonLocalEnergySaving()]
)
@pytest.mark.parametrize(("neurons", "count"), [(53, 70), (32, 3), (3, 1), (270, 22)])
def test_compiled_equals_plain(rule, activation, sparse, neurons, count, compiled_calls):
    memory = memory_for(rule, neurons, activation=activation, sparse=sparse, self_connections=True)
    patterns, targets = (
        random_patterns(count, neurons, activity=activity, coding=memory.coding)
        for activity in (0.1, 0.5)
    )
    expected = one_by_one(memory, patterns, targets, 2)
    memory.store(patterns, 2, targets=targets)
    assert compiled_calls
    torch.testing.assert_close(memory.weight, expected, rtol=0, atol=1e-12)


@dataclass(frozen=True)
class Backward(EnergySaving):
    def factors(self, activity):
        return th.rules.Factors(post=-activity.spin, pre=activity.pre)


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (Backward(), {}),
        (EnergySaving(), {"noise": 0.1}),
        (EnergySaving(), {"bounds": (-0.1, 0.1)}),
        (EnergySaving(), {"offset": 0.2}),
        (NonLocalEnergySaving(), {"cost": torch.arange(1.0, 54).expand(53, 53)}),
        (ABCD(1, 2, 3, 4), {"reduction": "mean"}),
        (ABCD.hopfield(), {"bounds": (-0.1, 0.1)}),
        (SignTable.gardner(), {"sparse": True}),
    ],
)
def test_what_the_loops_cannot_do_is_still_sequential(rule, options, compiled_calls):
    memory, patterns = memory_for(rule, **options), random_patterns(5, 53)
    expected = one_by_one(memory, patterns, patterns, 2)
    memory.store(patterns, 2)
    assert not compiled_calls
    torch.testing.assert_close(memory.weight, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("sparse", [False, True])
def test_threads_do_not_change_a_bit(sparse, threads, monkeypatch):
    monkeypatch.setattr(
        compiled_storage, "WORK_PER_CALL", 200_000
    )  # many pieces, and several stretches
    monkeypatch.setattr(compiled_storage, "WORTH_A_THREAD", 1)
    one = memory_for(EnergySaving(1.0, rectify=True), 70, sparse=sparse)
    two, patterns = copy.deepcopy(one), random_patterns(10, 70)
    for count, memory in enumerate([one, two], 1):
        threads(count)
        memory.store(patterns, 500)
    assert torch.equal(one.weight, two.weight)


@pytest.mark.parametrize("compiled", [False, True])
def test_it_stops_once_nothing_changes(compiled):
    memory = th.DilutedRecurrent(20, activation=th.Sign(), hebbian=EnergySaving(1.0, rectify=True))
    patterns = random_patterns(3, 20, coding=memory.coding)
    with th.use_compiled(compiled):
        memory.store(patterns, cycles=10**12)
    assert memory.stability(patterns).min() > 0.9999


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize(("compiled", "sparse"), [(False, False), (True, False), (True, True)])
def test_divergence_names_the_rate_and_changes_nothing(compiled, sparse, fresh):
    memory = memory_for(EnergySaving(rate=9.0), sparse=sparse, noise=0 if compiled else 0.1)
    memory.active_inputs[:40] = 1e3  # the first neurons learn well before the last ones fail
    if fresh:
        memory.weight.zero_()
    before = copy.deepcopy(memory.state_dict())
    with th.use_compiled(compiled), pytest.raises(th.DivergenceError, match="rate=9"):
        memory.store(random_patterns(10, 53), cycles=1000)
    torch.testing.assert_close(memory.state_dict(), before, rtol=0, atol=0)


def test_ctrl_c_is_seen_between_slices_and_changes_nothing(monkeypatch):
    calls, learn = [], store_dense.learn

    def interrupted(*args):
        calls.append(learn(*args))
        if len(calls) == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr(store_dense, "learn", interrupted)
    monkeypatch.setattr(compiled_storage, "WORK_PER_CALL", 10**6)
    monkeypatch.setattr("torch_hebb.memory.backup.IN_MEMORY", 1)  # to use a file
    memory = memory_for(EnergySaving())
    before = memory.weight.clone()
    with pytest.raises(KeyboardInterrupt):
        memory.store(random_patterns(100, 53), cycles=10**9)
    assert torch.equal(memory.weight, before)


def test_a_tiny_job_loads_no_numba():
    script = (
        "import sys, torch, torch_hebb as th; memory = th.DilutedRecurrent(50); "
        "memory.store(torch.eye(50)[:5], 10); memory.recall(torch.eye(50)); "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_the_rectified_rule_holds_more_patterns_than_neurons_and_has_basins():
    def trained(count):
        memory = th.DilutedRecurrent(256, activation=th.Sign(), hebbian=EnergySaving(rectify=True))
        patterns = random_patterns(count, 256, coding=memory.coding)
        memory.store(patterns, cycles=1000)
        return memory, patterns

    memory, patterns = trained(384)
    assert torch.equal(memory.recall(patterns), patterns)
    memory, patterns = trained(154)
    recalled = memory.recall(flip_bits(patterns.expand(5, -1, -1), 0.05, exact=True)) == patterns
    assert recalled.all(-1).float().mean() >= 0.9


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.float64])
def test_any_dtype_and_leading_dimensions(dtype):
    one, two = (th.DilutedRecurrent(9, activation=th.Sign()) for _ in range(2))
    patterns = random_patterns(4, 9, coding=one.coding)
    one.store(patterns)
    two.store((patterns > 0 if dtype == torch.bool else patterns.to(dtype)).view(2, 2, 9))
    two.store(torch.empty(0, 9))
    assert torch.equal(one.weight, two.weight)


@pytest.mark.parametrize(
    ("activation", "values", "message"),
    [
        (th.Sign(), [0, 1, 1], r"must be ±1 .* got 0/1; convert them with 2 \* patterns - 1"),
        (th.Tanh(), [0, 1, 1], "got 0/1"),
        (th.Step(), [-1, 1, 1], r"must be 0/1 .* got ±1; convert them with \(patterns \+ 1\) / 2"),
        (th.Step(), [0, 255, 255], "binarise them, for example with patterns > 127.5"),
        (th.Step(), [0, 0.5, 1], "binarise"),
        (th.Step(), [0, float("nan"), 1], "finite"),
        (th.Step(), [0, 1], r"shape \(\.\.\., 3\)"),
    ],
)
def test_wrong_patterns_are_refused(activation, values, message):
    memory = th.DilutedRecurrent(3, activation=activation)
    with pytest.raises(ValueError, match=message):
        memory.store(torch.tensor(values))
    assert not memory.weight.any()


def test_other_refusals():
    memory, pattern = th.DilutedRecurrent(3), torch.ones(3)
    with pytest.raises(ValueError, match="cycles must be"):
        memory.store(pattern, cycles=-1)
    with pytest.raises(ValueError, match="targets must have"):
        memory.store(pattern, targets=torch.ones(2, 3))
    with pytest.raises(ValueError, match="no rule"):
        th.DilutedRecurrent(3, hebbian=None).store(pattern)
    for learn in (memory.eval().store, memory.solve, memory.recall_and_learn):
        with pytest.raises(RuntimeError, match=r"eval\(\)"):
            learn(pattern)
    assert not memory.weight.any()


def test_autocast_reaches_no_solver():
    memory = th.DilutedRecurrent(100, activation=th.Sign())
    patterns = random_patterns(30, 100, coding=memory.coding)
    weight = memory.weight.normal_(0, 0.3).clone()

    def results():
        memory.weight.copy_(weight)
        memory.solve(patterns)
        solvers = th.theory.pseudo_inverse, th.theory.low_load_pseudo_inverse
        closed = [
            solve(patterns, weight=weight) for solve in (*solvers, th.theory.maximal_efficiency)
        ]
        return memory.weight.clone(), memory.stability(patterns), memory.energy(patterns), closed

    with torch.autocast("cpu"):
        cast = results()
    torch.testing.assert_close(cast, results(), rtol=0, atol=0)
    assert (cast[1] - 1).abs().max() < 1e-4
