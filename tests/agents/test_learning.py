import copy
import math
import statistics
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation, TransformReward
from torch import nn

import torch_hebb as th
from tests.agents.toys import Constant, Contexts, Spot, assert_same, snapshot
from torch_hebb.agents import Agent, TMaze


def weights(agent):
    return {name: values.clone() for name, values in agent.named_parameters()}


@pytest.mark.parametrize("compiled", [False, True])
def test_two_steps_of_a_table_match_a_hand_calculation(compiled):
    agent = Agent((spaces.Discrete(3), spaces.Discrete(1)), rate=0.5, discount=0.5, trace_decay=0.8)
    with th.use_compiled(compiled):
        agent.start(0)
        agent.step(1, 2.0)  # in units of 2, the best return is 1, and δ = 1 + 0.5 · 1 − 1
        assert agent.step(2, -4.0, terminated=True) is None  # δ = −2 − 1
    expected = [[0.5 * 0.5 - 3 * 0.5 * 0.4, -3 * 0.5, 0.0]]
    torch.testing.assert_close(agent.learner.pathway.readout.weight.data, torch.tensor(expected))
    assert (agent.steps, agent.episodes, agent.returns) == (2, 1, [-2.0])


@pytest.mark.parametrize("network", ["table", "deep"])
@pytest.mark.parametrize(
    ("terminated", "truncated", "value"),
    [(True, False, 1), (True, True, 1), (False, True, 2), (False, False, 2)],
)
def test_the_value_is_bootstrapped_unless_the_episode_terminates(
    network, terminated, truncated, value
):
    env = TransformObservation(Constant(terminated, truncated), lambda _: 0, spaces.Discrete(2))
    agent = Agent(env, network, discount=0.5, seed=0).learn(2500)
    assert agent.metrics()["value"] == pytest.approx(value, abs=0.1)


def test_the_defaults_balance_the_pole_and_a_frozen_agent_does_not():
    learnt, frozen = (Agent("CartPole-v1", rate=rate, seed=0).learn(6000) for rate in (None, 0))
    assert statistics.mean(learnt.returns[-5:]) > 200
    assert statistics.mean(frozen.returns) < 40


def test_a_sparse_reward_is_found():
    agent = Agent(gym.make("FrozenLake8x8-v1", is_slippery=False), seed=0).learn(12_000)
    assert agent.evaluate(episodes=1) == [1.0]


def test_the_default_convolution_learns_from_images_and_a_frozen_actor_does_not():
    learnt, frozen = (
        Agent(Spot(), rate=rate, discount=0, seed=0).learn(1500) for rate in (None, 0)
    )
    assert learnt.metrics()["reward"] > 0.8
    assert frozen.metrics()["reward"] < 0.6


def test_the_bonus_for_entropy_keeps_the_policy_from_becoming_certain():
    env = Contexts(spaces.Discrete(2))
    none, much = (Agent(env, "deep", exploration=e, seed=0).learn(3000) for e in (0, 1))
    assert much.metrics()["entropy"] > 2 * none.metrics()["entropy"]


def remembering_actor_and_critic():
    actor, critic = (th.DilutedLinear(n, m, activation=nn.Identity()) for n, m in [(4, 2), (1, 1)])
    return {"network": nn.Sequential(th.DilutedRNN(1, 4, stateful=True), actor), "critic": critic}


@pytest.mark.parametrize(
    ("networks", "actions", "small", "large"),
    [
        (lambda: {"recurrent": True}, spaces.Discrete(2), 0.001 / 0.1, -math.sqrt(201)),
        (remembering_actor_and_critic, spaces.Discrete(2), 0.001 / 0.1, -math.sqrt(201)),
        (dict, spaces.Box(-1, 1, (1,)), 1, -10),
        (lambda: {"network": "deep"}, spaces.Discrete(2), 1, -math.sqrt(201)),
    ],
)
def test_the_signal_of_small_errors_and_of_a_failure(networks, actions, small, large, monkeypatch):
    agent, signals = Agent((spaces.Discrete(1), actions), **networks(), seed=0), []
    for weight in agent.learner.critic.parameters():
        weight.zero_()  # so that δ is the reward over its root mean square
    monkeypatch.setattr(agent.learner.critic, "modulate", lambda signal, _: signals.append(signal))
    agent.learner.returns.values[3:6] = (
        1,
        1e12,
        1,
    )  # a long history of rewards and returns of size 1
    with th.use_compiled(False):
        for reward in [0.001] * 200 + [-5.0]:
            agent.start(0)
            agent.step(0, reward, terminated=True)
    assert signals == pytest.approx([small] * 200 + [large], rel=1e-4)


@pytest.mark.parametrize(("terminated", "history"), [(True, 1e6), (False, 20_000)])
def test_with_box_actions_old_errors_count_in_full_if_episodes_terminate(terminated, history):
    agent = Agent((spaces.Discrete(1), spaces.Box(-1, 1, (1,))), seed=0)
    agent.start(0)
    agent.step(0, 0.0, terminated, truncated=True)
    agent.learner.errors.values[:2] = 999_999, 1e6  # the count and the mean square
    agent.start(0)
    agent.step(0, 0.0)
    assert 1e6 - agent.learner.errors.values[1] == pytest.approx(1e6 / history, rel=1e-3)


def test_the_maze_needs_memory():
    with_memory, without = (Agent(TMaze(), recurrent=r, seed=0).learn(5000) for r in (True, False))
    assert with_memory.evaluate(episodes=10) == [1.0] * 10
    assert 0.35 < without.metrics()["return"] < 0.65


@pytest.mark.parametrize("network", ["sparse", "deep"])
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_units_of_observations_and_rewards_do_not_matter(network, scale):
    units, space = np.array([scale, 1, 1 / scale, 4]), spaces.Box(-np.inf, np.inf, (4,), float)
    env = TransformObservation(gym.make("CartPole-v1"), lambda x: x * units, space)
    scaled = Agent(TransformReward(env, lambda r: r * scale), network, seed=0).learn(300)
    assert_same(weights(scaled), weights(Agent("CartPole-v1", network, seed=0).learn(300)))


def test_a_seed_fixes_the_run_and_leaves_the_global_generator_alone(make):
    state = torch.get_rng_state()
    first, second, other = (make(seed=seed).learn(40) for seed in (1, 1, 2))
    assert_same(snapshot(first), snapshot(second))
    assert first.metrics() != other.metrics()
    assert torch.equal(state, torch.get_rng_state())


def test_only_the_first_reset_is_seeded():
    env = Constant(terminated=True)
    Agent(env, seed=7).learn(2).learn(1)
    assert env.resets == [7, None, None]


def test_learning_in_parts_with_acting_in_between_changes_nothing(make):
    whole, parts = make().learn(45), make()
    for _ in range(3):
        parts.learn(15)
        parts.act(parts.spaces.observation_space.sample())
    assert_same(snapshot(parts), snapshot(whole))


def test_a_loop_of_ones_own_learns_the_same(make):
    reference, agent = make().learn(30), make()
    env, action = agent.env, None
    for step in range(30):
        if action is None:
            action = agent.start(env.reset(seed=None if step else 0)[0])
        action = agent.step(*env.step(action)[:4])
    assert_same(snapshot(agent), snapshot(reference))


def test_learning_starts_anew_after_someone_else_has_used_the_environment():
    agent = Agent("CartPole-v1", seed=0).learn(3)
    agent.env.reset()
    while not agent.env.step(0)[2]:
        pass
    agent.learn(5)  # to step the fallen pole would warn, and end an episode
    assert agent.episodes == 0


def test_evaluation_changes_nothing_and_eval_mode_refuses_to_learn(make):
    agent = make().learn(20)
    before = snapshot(agent)
    assert agent.evaluate(episodes=2, max_steps=15) == agent.evaluate(episodes=2, max_steps=15)
    with pytest.raises(RuntimeError, match="eval"):
        agent.eval().learn(1)
    assert_same(snapshot(agent), before)


def test_an_episode_that_never_ends_is_learnt_from_and_cut_off_in_evaluation():
    agent = Agent(Constant(), seed=0).learn(50, progress=True)
    assert agent.metrics().keys() == {"reward", "prediction_error", "value", "entropy"}
    assert agent.evaluate(episodes=1, max_steps=7) == [7.0]


def test_a_callback_sees_each_episode_and_can_stop():
    seen = []
    agent = Agent(Constant(terminated=True))
    agent.learn(99, on_episode=lambda agent: seen.append(agent.episodes) or np.bool_(len(seen) > 2))
    assert (seen, agent.steps) == ([1, 2, 3], 3)


@pytest.mark.parametrize("network", ["sparse", "deep"])
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_nan_from_the_environment_is_named_and_what_was_learnt_is_kept(network, bad):
    agent = Agent("CartPole-v1", network, seed=0).learn(30)
    for observation, reward, message in [
        ([0, 0, bad, 0], 1.0, "observation holds NaN or infinity at index 2"),
        ([0, 0, 0, 0], bad, "reward is NaN or infinite"),
    ]:
        agent.start(np.zeros(4))
        before = snapshot(agent)
        with pytest.raises(ValueError, match=message):
            agent.step(observation, reward)
        assert_same(snapshot(agent), before)
    assert agent.learn(10).steps == 40


def test_memory_does_not_grow(make):
    agent = make()
    tracemalloc.start()
    try:
        before = agent.learn(100) and tracemalloc.get_traced_memory()[0]
        after = agent.learn(500) and tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert after - before < 20_000


def test_copies_go_on_alike_and_apart(make):
    agent = make().learn(10)
    twin = copy.deepcopy(agent)
    assert_same(snapshot(twin.learn(10)), snapshot(agent.learn(10)))
    assert twin.steps == agent.steps == 20


def test_an_agent_is_an_ordinary_module(make):
    agent, seen = make(), []
    observation = agent.spaces.observation_space.sample()
    assert agent.apply(seen.append) is agent
    assert set(seen) == set(agent.modules())
    assert agent.spaces.action_space.contains(agent(observation))


def own_network(outputs=2):
    return nn.Sequential(
        th.DilutedLinear(3, 16, dilution=0.2, activation=nn.Tanh(), seed=1),
        th.DilutedLinear(16, outputs, activation=nn.Identity(), seed=2),
    )


@pytest.mark.parametrize("wrap", [lambda network: network, th.Perturbation])
def test_every_layer_of_a_users_network_learns_without_autograd(wrap):
    env, network = Contexts(spaces.Box(-1, 1, (3,))), own_network()
    before = copy.deepcopy(network.state_dict())
    agent = Agent(env, wrap(network), critic=own_network(1), seed=0).learn(150)
    assert [agent.act(case) for case in env.cases] == [0, 1]
    for name, weight in network.named_parameters():
        assert not torch.equal(weight, before[name])
        assert weight.grad is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": "wide"}, "network must be"),
        ({"network": "table"}, "needs discrete observations"),
        ({"network": "sparse", "critic_rate": 0.1}, "critic_rate does not apply"),
        ({"network": "sparse", "recurrent": True}, "go with network='deep'"),
        ({"network": "sparse", "hidden": (8, 8)}, "one hidden layer"),
        ({"network": "deep", "channels": 4}, "channels does not apply"),
        ({"network": "deep", "action_noise": 0.2}, "action_noise does not apply"),
        ({"recurrent": True, "hidden": ()}, "size of the recurrent layer"),
        ({"discount": 1.5}, "discount must be"),
        ({"network": own_network(5)}, r"outputs of shape \(1, 2\), got \(1, 5\)"),
        ({"network": own_network(), "recurrent": True}, "must hold a DilutedRNN"),
        ({"network": th.Feedback(own_network()), "rate": 0.1}, "has its own rule"),
        ({"network": th.DilutedLinear(3, 2, activation=th.Choice())}, "draws the action itself"),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Agent(Contexts(spaces.Box(-1, 1, (3,))), **settings)
