from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.agents.toys import assert_same, snapshot
from torch_hebb.agents import Agent
from torch_hebb.agents.actions import policy_for


class Auction(gym.Env):
    """The higher the action the more it pays, and two of the four are illegal at each step."""

    action_space = spaces.Discrete(4, start=1)

    def __init__(self, where="info"):
        self.where, self.observation_space = where, spaces.Discrete(1)
        if where == "observation":
            self.observation_space = spaces.Dict(action_mask=spaces.MultiBinary(4))

    def show(self):
        self.mask = self.np_random.permutation(np.int8([0, 0, 1, 1]))
        told = {"action_mask": self.mask}
        return told if self.where == "observation" else 0, told if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.show()

    def step(self, action):
        assert self.mask[action - 1]
        self.steps += 1
        reward = float(action - 1 == np.flatnonzero(self.mask).max())
        observation, info = self.show()
        return observation, reward, self.steps == 2, False, info


class AuctionWithMethod(Auction):
    def action_masks(self):
        return self.mask.astype(bool).tolist()


@pytest.mark.parametrize("network", ["table", "sparse", "deep"])
@pytest.mark.parametrize("where", ["info", "observation", "method"])
def test_only_legal_actions_are_taken_in_learning_and_in_evaluation(network, where):
    env = (AuctionWithMethod if where == "method" else Auction)(where)
    agent = Agent(gym.wrappers.TimeLimit(env, 5), network, seed=0).learn(200)
    assert len(agent.evaluate()) == 10


def test_the_best_legal_action_is_learnt():
    assert Agent(Auction(), "deep", seed=0).learn(3000).evaluate() == [2.0] * 10


def test_an_illegal_action_lends_no_value_to_a_state():
    agent = Agent((spaces.Discrete(1), spaces.Discrete(2)), discount=0.5, seed=0)
    info = {"action_mask": [1, 0]}
    agent.start(0, info)
    for _ in range(3000):
        assert agent.step(0, -1.0, info=info) == 0
    assert agent.metrics()["value"] == pytest.approx(-2, abs=0.05)


def test_an_illegal_action_has_no_probability_and_gets_no_credit():
    outputs, legal = np.array([0.3, 900.0, 0.8]), np.array([True, False, True])
    masked = policy_for(spaces.Discrete(3)).sample(outputs, np.random.default_rng(0), legal)
    fewer = policy_for(spaces.Discrete(2)).sample(outputs[legal], np.random.default_rng(0))
    assert (masked.action, masked.entropy) == (2 * fewer.action, fewer.entropy)
    assert masked.credit.tolist() == [fewer.credit[0], 0, fewer.credit[1]]


@pytest.mark.parametrize(
    ("space", "mask", "allowed"),
    [
        (spaces.MultiDiscrete([2, 3], start=[0, 5]), ([0, 1], [1, 0, 1]), {(1, 5), (1, 7)}),
        (spaces.MultiDiscrete([2, 3]), np.array([0, 1, 1, 0, 1]), {(1, 0), (1, 2)}),
        (spaces.MultiBinary(3), np.int8([0, 1, 2]), {(0, 1, 0), (0, 1, 1)}),
        (spaces.MultiBinary(2), [True, False, True, True], {(0, 0), (0, 1)}),
    ],
)
def test_each_element_of_an_action_has_its_own_mask(space, mask, allowed):
    agent, info = Agent((spaces.Discrete(1), space), seed=0), {"action_mask": mask}
    assert {tuple(agent.start(0, info)) for _ in range(20)} == allowed
    assert tuple(agent.act(0, info)) in allowed


@pytest.mark.parametrize(
    ("mask", "message"),
    [([0, 0], "leaves no legal action"), ([1], "each of the 2"), ([0, -np.inf], "a 0 or a 1")],
)
def test_a_bad_mask_is_refused_before_anything_is_learnt(mask, message):
    agent = Agent((spaces.Discrete(1), spaces.Discrete(2)), seed=0)
    agent.start(0)
    before = snapshot(agent)
    with pytest.raises(ValueError, match=message):
        agent.step(0, 1.0, info={"action_mask": mask})
    assert_same(snapshot(agent), before)


def test_no_action_needs_to_be_legal_at_the_end():
    agent = Agent((spaces.Discrete(1), spaces.Discrete(2)), seed=0)
    agent.start(0)
    assert agent.step(0, 1.0, True, False, {"action_mask": [0, 0]}) is None


def test_a_mask_on_continuous_actions_is_refused_unless_it_is_waived(tmp_path):
    both, told = (spaces.Discrete(1), spaces.Box(0, 1, (2,))), {"action_mask": [1, 0]}
    agent = Agent(both)
    assert agent.act(0, {"action_mask": [1, 1]}).shape == (2,)
    with pytest.raises(ValueError, match=r"cannot be obeyed.*strict=False"):
        agent.act(0, told)
    Agent(both, strict=False).save(tmp_path / "agent.pt")
    assert Agent.load(tmp_path / "agent.pt").act(0, told).shape == (2,)


def test_an_agent_of_format_3_passes_over_a_mask_on_continuous_actions():
    agent = Agent.load(Path(__file__).parents[1] / "fixtures/release-3/agents/continuous.pt")
    observation = np.zeros(agent.spaces.observation_space.shape, np.float32)
    np.testing.assert_array_equal(
        agent.act(observation, {"action_mask": [0]}), agent.act(observation)
    )
