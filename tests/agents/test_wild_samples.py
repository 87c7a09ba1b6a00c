"""One reward or observation that is far too large does no lasting harm, and a rare prize counts."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from tests.agents.toys import Contexts
from torch_hebb.agents import Agent
from torch_hebb.agents.normalizers import ReturnScale, Standardizer

NETWORKS = {"table": {}, "sparse": {"hidden": 64, "winners": 4}, "deep": {"hidden": 8}}


def learnt(network, rewards):
    """Return the weights and the scale after these rewards, each in an episode of its own."""
    space = gym.spaces.Discrete(2)
    agent = Agent((space, space), network, seed=0, **NETWORKS[network])
    for step, reward in enumerate(rewards):
        agent.start(step % 2)
        agent.step(0, reward, terminated=True)
    return list(agent.parameters()), agent.learner.returns.values[:5]


@pytest.mark.parametrize("network", NETWORKS)
def test_a_first_reward_that_proves_wild_teaches_what_a_usual_one_does(network):
    rest = [0, 3, 0, 3, 3] * 4
    torch.testing.assert_close(learnt(network, [0, 3e6, *rest]), learnt(network, [0, 3, *rest]))


@pytest.mark.parametrize("network", NETWORKS)
def test_a_later_wild_reward_teaches_nothing(network):
    usual = [0, 3, 0, 3, 3]
    first, second = (learnt(network, [*usual, wild, *usual]) for wild in (3e4, -3e6))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert list(first[1][:3]) == [3, 3, 3]


@pytest.mark.parametrize("rewards", [[-0.01, 100, -0.01], [100, -0.01, -0.01]])
def test_a_rare_prize_counts_in_full_from_its_second_time(rewards):
    scale = ReturnScale(discount=0)
    for reward in rewards + [-0.01] * 10_000:
        scale.update(reward)
    assert scale.best <= 0.011
    assert scale.update(100)
    assert scale.best == 100


@pytest.mark.parametrize("network", NETWORKS)
def test_an_agent_learns_a_prize_that_dwarfs_its_costs(network):
    env = Contexts(gym.spaces.Discrete(9))
    env = gym.wrappers.TransformReward(env, lambda right: 1e4 if right else -0.01)
    agent = Agent(env, network, seed=0, **NETWORKS[network]).learn(400)
    assert agent.evaluate(episodes=10) == [1e4] * 10


@pytest.mark.parametrize("when", [0, 20, 40, 45, 500])
@pytest.mark.parametrize("first_event", [10, 300])
def test_one_wild_reading_does_not_drown_a_feature_that_is_seldom_on(when, first_event):
    readings = np.zeros((1000, 1))
    readings[first_event::15] = 1
    readings[when] = 1e6
    standardizer = Standardizer(1)
    for reading in readings:
        standardizer.see(reading)
    assert 2.5 < standardizer.standardize(np.ones(1)) <= 5
