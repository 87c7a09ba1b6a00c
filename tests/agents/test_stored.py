import enum
import pickle
import re
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from PIL import Image
from torch import nn

import torch_hebb as th
from tests.agents.toys import assert_same, snapshot
from torch_hebb import _files
from torch_hebb.agents import Agent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "agent.pt"


def test_a_loaded_agent_goes_on_as_the_saved_one_would(make, path):
    agent = make().learn(40)
    agent.save(path)
    loaded = Agent.load(path, agent.env.spec.id)
    assert_same(snapshot(loaded), snapshot(agent))
    assert (loaded.settings, loaded.returns) == (agent.settings, agent.returns)
    agent.load_state_dict(agent.state_dict())  # so that it too begins a new episode
    assert_same(snapshot(loaded.learn(20)), snapshot(agent.learn(20)))


def test_a_file_names_no_environment_and_acts_without_one(path):
    agent = Agent("CartPole-v1", seed=0).learn(100)
    agent.save(path)
    assert b"cartpole" not in path.read_bytes().lower()
    modules, loaded = set(sys.modules), Agent.load(path)
    assert not [name for name in set(sys.modules) - modules if name.startswith("gymnasium")]
    observations = torch.randn(20, 4) / 20
    assert [loaded.act(x) for x in observations] == [agent.act(x) for x in observations]
    with pytest.raises(RuntimeError, match="has no environment"):
        loaded.learn(1)


@pytest.mark.parametrize("wrap", [nn.Sequential, th.Feedback])
def test_a_users_network_must_be_supplied_again(path, wrap):
    def network():
        return wrap(th.DilutedLinear(4, 2, activation=nn.Identity()))

    agent = Agent("CartPole-v1", network(), seed=0).learn(5)
    agent.save(path)
    with pytest.raises(ValueError, match="must be loaded with network="):
        Agent.load(path)
    assert_same(snapshot(Agent.load(path, network=network())), snapshot(agent))


@pytest.mark.parametrize(
    "key",
    [np.str_("a"), enum.StrEnum("Sense", "a").a, enum.IntEnum("Sense", "a").a, (np.int64(1), "a")],
    ids=repr,
)
def test_keys_that_equal_plain_ones_are_stored(path, key):
    space = spaces.Dict({key: spaces.Discrete(3)})
    Agent((space, spaces.Discrete(2))).save(path)
    loaded = Agent.load(path)
    assert loaded.spaces.observation_space == space
    assert loaded.act({key: 1}) == 0


def test_a_key_that_could_not_be_loaded_is_refused_before_saving(path):
    space = spaces.Dict({enum.Enum("Sense", "a").a: spaces.Discrete(3)})
    with pytest.raises(TypeError, match=r"with the key <Sense\.a"):
        Agent((space, spaces.Discrete(2))).save(path)
    assert not path.exists()


@pytest.mark.parametrize(
    ("shape", "given", "former"),
    [
        ((7,), {}, {"hidden": (64, 64)}),
        ((7,), {"recurrent": True}, {"hidden": 64}),
        ((6, 6, 2), {}, {"hidden": (64, 64), "channels": ()}),
        ((6, 6, 2), {"hidden": 5}, {"channels": ()}),
    ],
)
def test_a_state_dict_of_a_former_default_network_loads(shape, given, former, path):
    both, observation = (spaces.Box(0, 1, shape), spaces.Box(-1, 1, (2,))), np.ones(shape)
    old, new = Agent(both, **given, **former, action_noise=0.525), Agent(both, **given)
    old.start(0 * observation)
    old.step(observation, 1.0)
    new.load_state_dict(old.state_dict())
    new.save(path)
    assert new.settings == old.settings == Agent.load(path).settings
    assert new.act(observation).tolist() == old.act(observation).tolist()


def test_a_pickle_names_no_internal_class_and_goes_on_from_a_new_episode(make):
    agent = make().learn(10)
    pickled = pickle.dumps(agent, protocol=2)
    assert set(re.findall(rb"ctorch_hebb\S*\n(\w+)", pickled)) - {b"TMaze"} == {b"Agent"}
    loaded = pickle.loads(pickled)
    assert (loaded.settings, repr(loaded)) == (agent.settings, repr(agent))
    assert_same(snapshot(loaded), snapshot(agent))
    agent.load_state_dict(agent.state_dict())  # so that it too begins a new episode
    assert_same(snapshot(loaded.learn(20)), snapshot(agent.learn(20)))


def test_a_pickle_keeps_the_type_the_mode_and_what_the_user_added():
    actor = th.Feedback(nn.Sequential(th.DilutedLinear(4, 2, activation=nn.Identity())))
    agent = Agent("CartPole-v1", actor, hidden=4, seed=0).double().learn(10).eval()
    agent.note, agent.probe = "pilot", nn.Linear(1, 1)
    loaded, loaded_actor = pickle.loads(pickle.dumps((agent, actor)))
    assert_same(snapshot(loaded), snapshot(agent))
    assert loaded.note == "pilot"
    assert loaded_actor in loaded.modules()
    assert not any(module.training for module in loaded.learner.modules())


def test_a_state_dict_does_not_override_sizes_that_were_given():
    both = spaces.Box(0, 1, (7,)), spaces.Box(-1, 1, (2,))
    with pytest.raises((ValueError, RuntimeError), match="size mismatch"):
        Agent(both, hidden=(128, 128)).load_state_dict(Agent(both, hidden=(64, 64)).state_dict())


def test_a_file_cannot_ask_for_more_filters_than_it_holds(path):
    agent = Agent((spaces.Box(0, 1, (6, 6, 2)), spaces.Discrete(2)), hidden=())
    description = agent.describe()
    description["settings"]["channels"] = [10**6, 10**6, 1]
    _files.save({"agent": description, "state": agent.state_dict()}, path, "agent")
    with pytest.raises(ValueError, match="larger network"):
        Agent.load(path)


DAMAGE = {
    "it holds": lambda c: c["agent"]["spaces"].__setitem__(1, {"MultiBinary": 10**10}),
    "larger network": lambda c: c["agent"]["settings"].update(hidden=[10**6, 10**6]),
    "larger network than": lambda c: c["agent"].update(spaces=[{"Discrete": [10**12, 0]}] * 2),
    "holds the weights": lambda c: c["agent"]["spaces"].__setitem__(0, {"MultiBinary": 10**10}),
    "does not apply": lambda c: c["agent"]["settings"].update(env="os:system"),
    "is missing": lambda c: c["agent"].pop("seed"),
    "finite": lambda c: c["state"]["learner.standardizer._extra_state"].fill_(torch.nan),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_tampered_file_is_refused(path, message):
    Agent((spaces.Box(0, 1, (2,)), spaces.Discrete(2)), "deep", hidden=4).save(path)
    content = _files.load(path, "agent")
    DAMAGE[message](content)
    _files.save(content, path, "agent")
    with pytest.raises(ValueError, match=f"cannot load the agent in .*{message}"):
        Agent.load(path)


class Counter(gym.Wrapper):
    """Draws the number of steps as a grey level."""

    render_mode, frames = "rgb_array", 0

    def render(self):
        self.frames += 1
        return torch.full((4, 4, 3), 20 * self.frames % 256, dtype=torch.uint8).numpy()


def test_a_long_episode_is_thinned_out_in_its_gif(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_hebb.agents.film.MOST_FRAMES", 6)
    agent, gif = Agent("Pendulum-v1", seed=0), tmp_path / "episode.gif"
    with pytest.raises(ValueError, match="render_mode='rgb_array'"):
        agent.evaluate(gif=gif)
    returns = agent.evaluate(Counter(gym.make("Pendulum-v1")), episodes=2, max_steps=20, gif=gif)
    assert returns == agent.evaluate(episodes=2, max_steps=20)
    with Image.open(gif) as image:
        assert image.n_frames == 6
