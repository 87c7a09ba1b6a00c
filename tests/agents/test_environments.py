import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers

from tests.agents.toys import Constant, assert_same, snapshot
from torch_hebb.agents import Agent
from torch_hebb.agents.normalizers import Standardizer


class Corridor(gym.Env):
    """Ten steps with a reward of 3 each. Its state lies deep within other objects."""

    observation_space, action_space = spaces.Box(0, 1000, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.world = SimpleNamespace(walkers=[{"place": 0}])
        return np.float32([500]), {}

    def step(self, action):
        place = self.world.walkers[0]["place"] = self.world.walkers[0]["place"] + 1
        return np.float32([500 + place]), 3.0, place >= 10, False, {}


def test_learning_goes_on_as_if_there_had_been_no_evaluation(make):
    whole, parts = make().learn(60), make()
    for _ in range(4):
        parts.evaluate(episodes=1, max_steps=5)
        parts.learn(15, on_episode=lambda agent: agent.evaluate(episodes=1, max_steps=5))
    assert_same(snapshot(parts), snapshot(whole))


def test_the_copy_for_evaluation_has_the_users_changes_and_its_own_lambdas():
    class Rebuilt(Corridor, gym.utils.EzPickle):
        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            self.prizes = [0]

    base = Rebuilt()
    base.prizes[0] = 100
    env = wrappers.TransformReward(base, lambda _: base.prizes[0] + base.world.walkers[0]["place"])
    agent = Agent(env, seed=0).learn(3)
    assert agent.evaluate(episodes=1) == agent.learn(7).returns == [1055]


def test_an_environment_whose_simulator_cannot_be_copied_is_built_anew():
    class Simulated(Corridor, gym.utils.EzPickle):
        def __init__(self):
            gym.utils.EzPickle.__init__(self)
            self.simulator = threading.Lock()

    agent = Agent(Simulated(), seed=0).learn(3)
    assert agent.evaluate(episodes=1) == agent.learn(7).returns == [30]


def test_an_evaluation_that_must_end_the_episode_says_so():
    agent = Agent(Corridor(), seed=0).learn(3)
    agent.env.device = threading.Lock()
    with pytest.warns(UserWarning, match="cannot be copied.*pass a second environment"):
        agent.evaluate(episodes=1)
    assert agent.learn(9).returns == []
    assert agent.learn(1).returns == [30]


@pytest.mark.parametrize("use", [lambda env: env.reset(), lambda env: env.step(0)])
def test_use_of_the_environment_is_noticed_wherever_it_keeps_its_state(use):
    agent = Agent(Corridor(), seed=0).learn(3)
    use(agent.env)
    assert agent.learn(10).returns == [30]


def test_sampling_a_space_is_no_use_of_the_environment():
    agent = Agent(wrappers.FlattenObservation(Corridor()), seed=0).learn(3)
    agent.env.observation_space.sample()
    assert agent.learn(7).returns == [30]


def test_evaluation_keeps_to_a_time_limit_that_is_not_registered(monkeypatch):
    monkeypatch.setattr("torch_hebb.agents.environments.ENDLESS", 5)
    assert Agent(wrappers.TimeLimit(Constant(), 8)).evaluate(episodes=1) == [8]
    assert Agent(Constant()).evaluate(episodes=1) == [5]


def normalized():
    env = wrappers.NormalizeReward(wrappers.NormalizeObservation(Corridor()))
    return wrappers.ClipReward(env, -0.1, 0.1)


def test_the_tasks_own_return_is_reported_under_a_normalizing_wrapper():
    agent = Agent(env := normalized(), seed=0).learn(25)
    assert agent.returns == agent.evaluate(episodes=2) == [30, 30]
    assert agent.metrics()["reward"] == 3
    assert type(env.env.env) is wrappers.NormalizeObservation


@pytest.mark.parametrize("late", [False, True])
def test_the_statistics_of_wrappers_are_saved_and_learning_goes_on_with_them(tmp_path, late):
    agent, path = Agent(normalized(), seed=0).learn(40), tmp_path / "agent.pt"
    agent.save(path)
    if late:
        Agent.load(path).save(path)
        loaded = Agent.load(path)
        loaded.env = normalized()
    else:
        loaded = Agent.load(path, normalized())
    for each in (agent, loaded):
        each.learn(10)
    ours, theirs = (each.env.get_wrapper_attr("obs_rms") for each in (loaded, agent))
    assert (ours.mean, ours.var, ours.count) == (theirs.mean, theirs.var, theirs.count)
    assert loaded.env.env.return_rms.count == agent.env.env.return_rms.count


def test_another_environment_is_evaluated_with_the_statistics_of_learning():
    agent, seen = Agent(normalized(), seed=0).learn(40), []
    other = wrappers.TransformObservation(normalized(), lambda x: seen.append(x) or x, None)
    agent.evaluate(other, episodes=1)
    learnt = agent.env.get_wrapper_attr("obs_rms")
    expected = (np.arange(500, 511) - learnt.mean) / np.sqrt(learnt.var)
    np.testing.assert_allclose(np.ravel(seen), expected, atol=1e-4)
    assert other.get_wrapper_attr("obs_rms").count < 1
    assert other.get_wrapper_attr("update_running_mean")


def test_statistics_that_the_agent_never_had_are_reported_as_lost(tmp_path):
    env = normalized()
    agent = Agent((env.observation_space, env.action_space), seed=0)
    agent.step(*env.step(agent.start(*env.reset())))
    agent.save(tmp_path / "agent.pt")
    with pytest.warns(UserWarning, match="no statistics for NormalizeObservation"):
        loaded = Agent.load(tmp_path / "agent.pt", normalized())
    with pytest.raises(ValueError, match="holds the statistics of learning"):
        loaded.evaluate()


@pytest.mark.parametrize("order", [1, -1])
def test_an_environment_that_is_normalized_otherwise_is_refused(order):
    wrapped = normalized()
    plain = wrappers.TransformObservation(Corridor(), np.copy, wrapped.observation_space)
    learnt, other = [wrapped, plain][::order]
    with pytest.raises(ValueError, match="wrap the environment as it was for learning"):
        Agent(learnt, seed=0).learn(5).evaluate(other)


@pytest.mark.parametrize("when", [0, 1, 4, 31, 32, 1000])
@pytest.mark.parametrize("reading", [-9999, 1e30])
def test_one_wild_reading_leaves_the_scale_of_the_others(when, reading):
    readings, standardizer = np.random.default_rng(0).normal(size=(2000, 1)), Standardizer(1)
    readings[when] = reading
    wild = [found for each in readings if (found := standardizer.update(each)) is not None]
    assert wild == [reading]
    assert standardizer.standardize(np.ones(1)) == pytest.approx(1, abs=0.25)


def test_a_lasting_change_of_scale_is_followed():
    standardizer, rng = Standardizer(1), np.random.default_rng(0)
    for reading in np.concatenate([rng.normal(size=(100, 1)), 1e6 * rng.normal(size=(900, 1))]):
        standardizer.update(reading)
    assert standardizer.standardize(np.array([1e6])) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("network", ["sparse", "deep"])
def test_a_wild_reading_outside_the_space_is_reported_once(network):
    readings = iter([500, -9999, *[500, 501] * 20, -9999, 500])
    env = wrappers.TransformObservation(Corridor(), lambda _: np.float32([next(readings)]), None)
    with pytest.warns(UserWarning, match="held -9999 at index 0, outside Box") as caught:
        Agent(env, network, seed=0).learn(40)
    assert len(caught) == 1


class OldReset(Constant):
    def reset(self, **options):
        return 0


class Unseeded(Constant):
    def reset(self):
        return 0


class OldStep(Constant):
    def step(self, action):
        return 0, 1.0, False, {}


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (OldReset(), r"reset must return \(observation, info\)"),
        (Unseeded(), "Unseeded.reset must take the keywords seed"),
        (wrappers.TimeLimit(Unseeded(), 5), "Unseeded.reset must take the keywords seed"),
        (OldStep(), "step must return .*info.*, got 4 values"),
        (wrappers.TimeLimit(OldStep(), 5), "step must return .*info.*, got 4 values"),
    ],
)
def test_an_environment_in_the_old_style_is_explained(env, message):
    for use in (lambda agent: agent.learn(1), Agent.evaluate):
        with pytest.raises(TypeError, match=f"{message}.*old Gym"):
            use(Agent(env))


def test_the_four_results_of_an_old_step_are_refused_in_a_loop_of_ones_own():
    agent = Agent(env := OldStep())
    with pytest.raises(TypeError, match="old Gym"):
        agent.step(*env.step(agent.start(0)))
