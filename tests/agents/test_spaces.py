import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.agents.toys import Aiming, Contexts
from torch_hebb.agents import Agent
from torch_hebb.agents.actions import policy_for
from torch_hebb.agents.observations import ObservationEncoder

OBSERVATIONS = [
    (spaces.Discrete(5000, start=-3), "table"),
    (spaces.MultiDiscrete([[3, 4]], start=[[1, -2]]), "table"),
    (spaces.MultiBinary([2, 2]), "table"),
    (spaces.Box(0, 4, (2,), np.int64), "table"),
    (spaces.Box(-1, 1, ()), "sparse"),
    (spaces.Box(1e6, 2e6, (2, 2), np.float64), "sparse"),
    (spaces.Tuple([spaces.Discrete(2), spaces.Box(-np.inf, np.inf, (2,))]), "sparse"),
    (spaces.MultiBinary(20), "deep"),
    (spaces.Box(0, 255, (8, 8, 3), np.uint8), "deep"),
    (spaces.Dict(z=spaces.Discrete(9), a=spaces.Dict(b=spaces.Box(0, 1e-6, (3,)))), "deep"),
]


@pytest.mark.parametrize(("space", "network"), OBSERVATIONS, ids=str)
def test_every_observation_space_is_learnt_from_and_stored(space, network, tmp_path):
    env = Contexts(space, start=-4)
    agent = Agent(env, seed=0).learn(300)
    agent.save(tmp_path / "agent.pt")
    loaded = Agent.load(tmp_path / "agent.pt", env)
    assert agent.settings.network == network
    assert loaded.spaces == agent.spaces
    assert [loaded.act(case) for case in env.cases] == [-4, -3]


def test_categories_are_one_hot_and_states_are_numbered_without_gaps():
    space = spaces.Dict(a=spaces.MultiDiscrete([2, 3], start=[5, -1]), b=spaces.Box(1, 2, (), int))
    encoder = ObservationEncoder(space)
    assert encoder.vector({"b": 2, "a": [6, -1]}).tolist() == [0, 1, 1, 0, 0, 2]
    every = [{"a": [i, j], "b": k} for i in (5, 6) for j in (-1, 0, 1) for k in (1, 2)]
    assert [encoder.state(each) for each in every] == list(range(encoder.states))


@pytest.mark.parametrize(
    ("space", "target", "tolerance"),
    [
        (spaces.Box(np.float32([[100, -1]]), np.float32([[104, 1]])), [[103, -0.5]], 0.3),
        (spaces.Box(-np.inf, np.inf, (1,)), [2.5], 0.3),
        (spaces.Box(3, np.inf, (), np.float64), 4.0, 0.3),
        (spaces.Box(0, 6, (1,), np.int32), [5], 0),
        (spaces.Box(0, np.inf, (1,), np.int64), [2], 0),
        (spaces.MultiDiscrete([[2, 3]], start=[[0, 5]]), [[1, 6]], 0),
        (spaces.MultiBinary([3, 1]), [[1], [0], [1]], 0),
    ],
    ids=str,
)
def test_actions_stay_in_their_space_and_find_the_target(space, target, tolerance):
    action = Agent(Aiming(space, target), seed=0).learn(2000).act([0.0])
    assert space.contains(action)
    np.testing.assert_allclose(action, target, atol=tolerance)


def test_the_credit_of_a_choice_is_the_gradient_of_its_log_probability():
    policy, outputs = policy_for(spaces.Discrete(3, start=7)), np.array([0.3, -1.0, 0.8])
    action, credit, *_ = policy.sample(outputs, np.random.default_rng(0))

    def objective(h):
        log_p = h - np.log(np.exp(h).sum())
        return log_p[action - 7]

    slopes = [(objective(outputs + step) - objective(outputs)) / 1e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(credit, slopes, atol=1e-5)


def test_the_credit_of_a_continuous_action_is_the_gradient_of_its_log_density():
    policy, outputs = policy_for(spaces.Box(-2, 2, (1,), np.float64)), np.array([0.4, -1.0])
    action, credit, *_ = policy.sample(outputs, np.random.default_rng(0))

    def log_density(h):
        std = 0.05 + 0.95 / (1 + np.exp(-h[1]))
        return -(((action[0] / 2 - np.tanh(h[0])) / std) ** 2) / 2 - np.log(std)

    slopes = [(log_density(outputs + h) - log_density(outputs)) / 1e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(credit, slopes, atol=1e-5)


@pytest.mark.parametrize(
    "space", [spaces.Discrete(4), spaces.MultiBinary(2), spaces.Box(-1, 1, (2,))], ids=str
)
def test_surprise_times_credit_is_on_average_the_gradient_of_the_entropy(space):
    policy, outputs = policy_for(space, 0.3), np.array([0.3, -1.0, 0.8, 2.0])
    rng = np.random.default_rng(0)
    draws = [policy.sample(outputs, rng) for _ in range(4000)]
    moved = [policy.sample(outputs + step, rng).entropy for step in 1e-6 * np.eye(4)]
    mean = np.mean([each.surprise * each.credit for each in draws], 0)
    tolerance = 0.25 if isinstance(space, spaces.Box) else 0.02
    np.testing.assert_allclose(mean, (np.array(moved) - draws[0].entropy) / 1e-6, atol=tolerance)


@pytest.mark.parametrize("noise", [0.1, 0.3])
def test_continuous_actions_begin_with_the_noise_that_was_asked_for(noise):
    agent = Agent((spaces.Discrete(1), spaces.Box(0, 20, (500,))), action_noise=noise, seed=0)
    agent.learner.actor.network[-1].weight.zero_()  # so that the means do not differ
    assert agent.start(0).std() == pytest.approx(10 * noise, rel=0.1)


@pytest.mark.parametrize(
    ("shape", "channels"),
    [
        ((10, 10, 4), (8,)),
        ((3, 32, 24), (8, 16)),
        ((84, 84), (8, 16, 16)),
        ((2, 7, 7, 3), (8,)),
        ((4, 17), ()),
        ((100,), None),
    ],
)
def test_images_and_grids_get_convolutions(shape, channels, tmp_path):
    agent = Agent(Contexts(spaces.Box(0, 1, shape)), seed=0).learn(3)
    agent.save(tmp_path / "agent.pt")
    assert Agent.load(tmp_path / "agent.pt").settings.channels == channels
    found = [m.out_channels for m in agent.learner.actor.modules() if hasattr(m, "out_channels")]
    assert found == list(channels or ())


@pytest.mark.parametrize(
    ("shape", "actions", "rate", "discount"),
    [
        ((20,), spaces.Discrete(3), 0.001, 0.99),
        ((10, 10, 4), spaces.Discrete(3), 0.003, 0.99),
        ((10, 10, 4), spaces.Box(-1, 1, (2,)), 0.0007, 0.99),
    ],
)
def test_defaults_follow_the_spaces_unless_they_are_given(shape, actions, rate, discount):
    both = spaces.Box(0, 1, shape), actions
    chosen, given = Agent(both).settings, Agent(both, rate=0.1, discount=0.5).settings
    assert (chosen.rate, chosen.discount, given.rate, given.discount) == (rate, discount, 0.1, 0.5)


def timed(dt, env="Pendulum-v1"):
    wrapper = gym.Wrapper(gym.make(env))
    wrapper.dt = dt
    return wrapper


def horizons(agent):
    return agent.settings.trace_decay, agent.settings.discount, agent.settings.critic_rate


@pytest.mark.parametrize(
    ("dt", "expected"),
    [
        *[(dt, (0.8, 0.99, 0.002)) for dt in (100, 0.03, 0, -1, np.nan, None, "1 ms", np.ones(2))],
        (0.015, (0.89, 0.993, 0.0014)),  # √0.8, 0.99 to the power of 1/√2, and 0.002/√2
        (np.float32(0.008), (0.94, 0.995, 0.001)),
        (1e-6, (0.95, 0.995, 0.001)),
    ],
)
def test_short_time_steps_lengthen_the_traces_and_the_horizon(dt, expected):
    assert horizons(Agent(timed(dt))) == expected


def test_the_time_step_is_read_through_wrappers_and_its_defaults_are_stored(tmp_path):
    env = gym.make("Pendulum-v1")
    env.unwrapped.dt = 0.008
    Agent(env, discount=0.9).save(tmp_path / "agent.pt")
    assert horizons(Agent.load(tmp_path / "agent.pt")) == (0.94, 0.9, 0.001)


def test_discrete_actions_ignore_the_time_step():
    assert Agent(timed(0.001, "Acrobot-v1")).settings == Agent("Acrobot-v1").settings


@pytest.mark.parametrize(("elements", "noise"), [(1, 0.5), (3, 0.5), (4, 0.375), (100, 0.3)])
def test_an_action_with_more_elements_begins_with_less_noise_in_each(elements, noise):
    assert Agent((spaces.Discrete(1), spaces.Box(0, 1, (elements,)))).settings.action_noise == noise


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_a_convolution_gets_the_channels_first_wherever_the_environment_has_them(axes):
    image = np.random.default_rng(0).random((2, 6, 7)) < 0.5
    agent = Agent((spaces.MultiBinary(image.transpose(axes).shape), spaces.Discrete(2)), seed=0)
    for each in (~image, image):
        agent.start(each.transpose(axes))
    seen = []
    agent.learner.actor.network[0].register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    agent.act(image.transpose(axes))
    np.testing.assert_array_equal(seen[0][0], 2 * image - 1)


def test_unsupported_spaces_are_named():
    with pytest.raises(TypeError, match=r"observation\['note'\] is a Text space"):
        Agent((spaces.Dict(note=spaces.Text(5)), spaces.Discrete(2)))
    with pytest.raises(TypeError, match="action space is a Text"):
        Agent((spaces.Discrete(2), spaces.Text(2)))


def test_a_vector_environment_is_refused():
    with pytest.raises(TypeError, match="vector environment; pass a single one"):
        Agent(gym.make_vec("CartPole-v1", 2))


@pytest.mark.parametrize(
    ("env", "observation"),
    [
        ("FrozenLake-v1", 16),
        ("FrozenLake-v1", -1),
        ("FrozenLake-v1", 0.5),
        ("CartPole-v1", np.zeros((2, 4))),
        ("CartPole-v1", (np.zeros(4), {})),
        ("Blackjack-v1", (12, 3)),
        ("CartPole-v1", np.zeros((2, 2))),
    ],
)
def test_an_observation_outside_the_space_is_refused(env, observation):
    with pytest.raises(ValueError, match=r"observation.* must lie in"):
        Agent(env).act(observation)


def test_an_image_with_its_axes_in_another_order_is_refused_and_a_batch_of_one_is_not():
    agent = Agent((spaces.Box(0, 255, (4, 4, 3), np.uint8), spaces.Discrete(2)), "sparse")
    with pytest.raises(ValueError, match=r"got shape \(3, 4, 4\); its axes seem"):
        agent.act(np.zeros((3, 4, 4)))
    assert agent.act(np.ones((1, 4, 4, 3))) == agent.act(np.ones((4, 4, 3)))


def test_an_environment_with_other_spaces_is_refused():
    with pytest.raises(ValueError, match=r"observation_space is Discrete\(16\), but the env"):
        Agent("FrozenLake-v1").evaluate("FrozenLake8x8-v1")


class Skipping(gym.Wrapper):
    def __init__(self, env, frame_skip):
        super().__init__(env)
        self.frame_skip = frame_skip

    def step(self, action):
        return [self.env.step(action) for _ in range(self.frame_skip)][-1]


def test_repeated_actions_lengthen_the_time_step():
    fine, skipping = timed(0.0025), gym.wrappers.MaxAndSkipObservation
    sticky = gym.wrappers.StickyAction(timed(0.015), 0.5, 3)
    sticky.num_repeats = 3  # as it is amid a series of repeats
    stating = Skipping(fine, 6)
    stating.dt = 0.015
    envs = [skipping(fine, 6), gym.Wrapper(Skipping(skipping(fine, 2), 3)), sticky, stating]
    if hasattr(gym.wrappers, "RepeatAction"):
        envs.append(gym.wrappers.RepeatAction(fine, 6))
    assert {horizons(Agent(env)) for env in envs} == {horizons(Agent(timed(0.015)))}


def test_clipping_does_not_hide_the_range_of_the_actions(tmp_path):
    wrappers, pendulum = gym.wrappers, gym.make("Pendulum-v1")
    clipped = wrappers.ClipAction(pendulum)
    free = clipped.action_space
    for env, highest in [
        (clipped, 2),
        (wrappers.StickyAction(wrappers.ClipAction(wrappers.TimeLimit(clipped, 5)), 0.5), 2),
        (wrappers.ClipAction(wrappers.RescaleAction(pendulum, *np.float32([[0], [7]]))), 7),
        (wrappers.TransformAction(pendulum, lambda action: action.clip(-2, 2), free), 2),
        (wrappers.TransformAction(pendulum, lambda action: 2 * np.tanh(action), free), np.inf),
        (wrappers.TransformAction(clipped, lambda action: action / 100, None), np.inf),
    ]:
        assert Agent(env).spaces.action_space.high == highest
    Agent((clipped.observation_space, free)).save(tmp_path / "agent.pt")
    assert Agent.load(tmp_path / "agent.pt", clipped).spaces.action_space == free
