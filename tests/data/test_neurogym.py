"""NeuroGym's tasks give repeatable trials. Most tests use a stand-in with its interface."""

import copy
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec

from torch_hebb.data import tasks


class Dots(gym.Env):
    """Fixate for a while, see two noisy inputs, and choose the greater as action 1 or 2."""

    action_space, cohs = gym.spaces.Discrete(3), (10, 50)

    def __init__(self, dt=100, noise=0.1):
        self.dt, self.noise, self.rng = dt, noise, np.random.RandomState()
        self.timing = {"decision": 100}
        self.ob = self.gt = None

    def side(self):
        return self.rng.choice([1, 2])

    def new_trial(self):
        side, coh = self.side(), self.rng.choice(self.cohs)
        steps = int(self.rng.uniform(300, 600) / self.dt)
        self.ob, self.gt = self.noise * self.rng.randn(steps, 3), np.zeros(steps, int)
        self.ob[:-1, 0] += 1
        self.ob[:, side] += coh / 100
        self.gt[-1] = side
        return {"coh": coh}


class Global(Dots):
    def side(self):
        return np.random.randint(1, 3)


class Modern(Dots):
    def side(self):
        return self.np_random.integers(1, 3)


class Closure(Dots):
    def __init__(self):
        super().__init__()
        rng = np.random.default_rng()
        self.side = lambda: rng.integers(1, 3)


class Runs(Dots):
    def __init__(self):
        super().__init__()
        self.history = []

    def side(self):
        self.history.append(None)
        return 1 + len(self.history) // 10 % 2


def same(first, second):
    return all(a.nan_to_num().equal(b.nan_to_num()) for a, b in zip(first, second, strict=True))


@pytest.fixture
def dots(monkeypatch):
    monkeypatch.setitem(gym.registry, "Dots-v0", EnvSpec("Dots-v0", Dots))
    return "Dots-v0"


@pytest.mark.parametrize("kind", [Dots, Global, Modern, Closure, Runs])
def test_trials_depend_on_the_seed_alone(kind):
    task, before = tasks.NeuroGym(kind()), np.random.get_state()[1:3]
    stream = task.batches(12, seed=3)
    first, second = next(stream), next(stream)
    assert same(first, task.sample(12, seed=3))
    assert same(second, next(tasks.NeuroGym(kind()).batches(12, seed=3, start=1)))
    assert same(first, copy.deepcopy(task).sample(12, seed=3))
    assert not same(first, second)
    assert {task.sample(1, seed=seed).labels.item() for seed in range(12)} == {1, 2}
    np.testing.assert_equal(np.random.get_state()[1:3], before)


@pytest.mark.parametrize("kind", [Dots, Global, Runs])
def test_threads_that_share_a_task_get_the_trials_of_their_seeds(kind):
    task = tasks.MultiTask(tasks=[tasks.NeuroGym(kind()), tasks.NeuroGym(Dots())])
    alone, interval = [task.sample(100, seed=seed) for seed in range(4)], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as pool:
            together = list(pool.map(lambda seed: task.sample(100, seed=seed), range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert all(map(same, alone, together))


def test_a_task_survives_pickling(dots):
    for task in tasks.NeuroGym(dots), tasks.NeuroGym(dots, dt=0.02), tasks.NeuroGym(Runs()):
        trials = task.sample(12, seed=0)
        assert same(trials, pickle.loads(pickle.dumps(task)).sample(12, seed=0))


def test_the_label_is_the_last_steps_and_the_evidence_is_for_choice_1(dots):
    task = tasks.NeuroGym(dots, dt=0.02, options={"noise": 0})
    trials = task.sample(40, seed=0)
    assert (task.dt, task.choices, task.input_size, task.names) == (0.02, 3, 3, ["Dots"])
    assert trials.lengths.min() >= 15
    assert trials.labels.equal(1 + trials.inputs[:, 0, 1:].argmax(1))
    shown = trials.inputs[:, 0, 1] - trials.inputs[:, 0, 2]
    torch.testing.assert_close(trials.evidence, 100 * shown)
    assert trials.easy.equal(trials.evidence.abs() == 50)


def test_labels_of_every_step_hold_fixation_and_ignore_the_padding():
    last = tasks.NeuroGym(Dots()).sample(20, seed=0)
    every = tasks.NeuroGym(Dots(), every_step=True).sample(20, seed=0)
    assert every.inputs.equal(last.inputs)
    for labels, length, label in zip(every.labels, last.lengths, last.labels, strict=True):
        assert labels.tolist() == [0] * (length - 1) + [label] + [-100] * (len(labels) - length)


def test_a_multitask_takes_the_step_and_the_names_of_its_tasks():
    task = tasks.MultiTask(tasks=[tasks.NeuroGym(Runs()), tasks.ProAnti(dt=0.1)])
    assert same(task.sample(20, seed=0), task.sample(20, seed=0))
    assert (task.dt, task.names, task.input_size, task.choices) == (0.1, ["Runs", "ProAnti"], 8, 4)
    mixed = tasks.MultiTask(tasks=[tasks.NeuroGym(Dots(), every_step=True), tasks.NeuroGym(Dots())])
    with pytest.raises(ValueError, match="either one label in every trial or one for every step"):
        mixed.sample(20, seed=0)


def changed(**members):
    return type("Mine", (Dots,), members)()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tasks.NeuroGym(Dots), "must be the id"),
        (lambda: tasks.NeuroGym("CartPole-v1"), "has no trials"),
        (lambda: tasks.NeuroGym(Dots(), dt=0.02), r"has steps of 0\.1 s"),
        (lambda: tasks.NeuroGym(Dots(), options={"noise": 0}), "from its id"),
        (lambda: tasks.NeuroGym("Dots-v0", dt=20), "'decision'.*vanishes.*in seconds"),
        (lambda: tasks.NeuroGym(Dots(dt=200)), "'decision'.*vanishes"),
        (lambda: tasks.NeuroGym(changed(side=lambda self: 1)), "every_step=True"),
        (
            lambda: tasks.NeuroGym(gym.wrappers.TransformObservation(Dots(), abs, None)),
            "wrapped in TransformObservation",
        ),
        (lambda: tasks.NeuroGym("Dots-v0", options={"dt": 20}), "in seconds"),
        (lambda: tasks.NeuroGym("Dots-v0", options={"nois": 0}), "cannot build.*'nois'"),
        (lambda: tasks.NeuroGym(changed(new_trial=lambda self: {})), "no right answer"),
        (lambda: tasks.NeuroGym(changed(action_space=gym.spaces.Box(0, 1))), "continuous"),
        (lambda: tasks.NeuroGym(changed(action_space=gym.spaces.Discrete(2))), "of its 2 actions"),
        (
            lambda: tasks.NeuroGym(
                changed(side=lambda self: np.random.default_rng().integers(1, 3))
            ),
            "cannot be repeated",
        ),
    ],
)
@pytest.mark.usefixtures("dots")
def test_what_gives_no_trials_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_last_label_may_be_rare_or_be_constant_on_request():
    rare = tasks.NeuroGym(changed(side=lambda self: 1 + (self.rng.rand() < 0.01)))
    assert rare.sample(600, seed=0).labels.unique().tolist() == [1, 2]
    constant = tasks.NeuroGym(changed(side=lambda self: 1), every_step=False)
    assert constant.sample(5, seed=0).labels.tolist() == [1] * 5


def test_an_environment_may_be_taken_as_it_stands():
    task = tasks.NeuroGym(Dots(dt=200), strict=False)
    assert same(task.sample(5, seed=0), pickle.loads(pickle.dumps(task)).sample(5, seed=0))


def test_a_wrapper_that_changes_no_trial_is_accepted():
    assert tasks.NeuroGym(gym.wrappers.TimeLimit(Dots(), 100)).names == ["Dots"]


def test_without_neurogym_the_error_says_how_to_install_it(monkeypatch):
    for module in ("neurogym", "neurogym.envs.collections"):
        monkeypatch.setitem(sys.modules, module, None)
    for make in (lambda: tasks.NeuroGym("this:Unregistered-v0"), tasks.Yang19):
        with pytest.raises(ImportError, match="pip install --no-deps neurogym"):
            make()


@pytest.fixture(scope="module")
def neurogym():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("neurogym")


@pytest.mark.parametrize(
    "name",
    ["DelayComparison-v0", "ContextDecisionMaking-v0", "HierarchicalReasoning-v0", "yang19.dms-v0"],
)
@pytest.mark.usefixtures("neurogym")
def test_a_real_task_is_repeatable(name):
    task = tasks.NeuroGym(name, every_step=True)
    trials = task.sample(30, seed=0)
    assert same(trials, task.sample(30, seed=0))
    assert same(trials, pickle.loads(pickle.dumps(task)).sample(30, seed=0))
    assert not trials.labels[:, 0].any()


@pytest.mark.usefixtures("neurogym")
def test_a_misspelt_id_is_named_and_imports_nothing():
    with pytest.raises(ValueError, match="did you mean 'GoNogo-v0'"):
        tasks.NeuroGym("GoNoGo-v0")
    with pytest.raises(ValueError, match="has no task"):
        tasks.NeuroGym("this:GoNogo-v0")
    assert "this" not in sys.modules


def test_single_trials_come_in_both_modalities(neurogym):
    for env in ("yang19.go-v0", neurogym.make("yang19.go-v0")):
        task = tasks.NeuroGym(env)
        first = [task.sample(1, seed=seed).inputs[..., 1:17].any().item() for seed in range(60)]
        assert 20 < sum(first) < 40


@pytest.mark.usefixtures("neurogym")
def test_the_twenty_tasks_are_one_multitask():
    task = tasks.Yang19()
    trials = task.sample(300, seed=0)
    assert (task.dt, task.input_size, task.choices, len({*task.names})) == (0.1, 53, 17, 20)
    assert trials.inputs[:, 0, 33:].argmax(1).equal(trials.task)
    assert same(trials, pickle.loads(pickle.dumps(task)).sample(300, seed=0))
