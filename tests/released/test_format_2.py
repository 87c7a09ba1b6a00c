"""What commit 26b4b15 stored opens in every later release. Never write its fixtures anew."""

from pathlib import Path

import pytest
import torch

import torch_hebb as th
from tests.released import earlier, subjects

FIXTURES = Path(__file__).parents[1] / "fixtures"
FOLDER = FIXTURES / "format-2"
LABELS = torch.tensor([0, 1, 1, 0])
OBSERVATIONS = torch.linspace(-1, 1, 40).view(10, 4).cos().numpy() - 0.75


def pickled(name):
    return torch.load(FIXTURES / "release-2" / "modules.pt", weights_only=False)[name]


def states(name):
    return torch.load(FIXTURES / "release-2" / "states.pt", weights_only=True)[name]


@pytest.mark.parametrize("name", earlier.wrapped())
def test_optimizers_and_traces_go_on_alike_from_a_pickle_and_from_their_states(name):
    (fresh, x), stored = earlier.wrapped()[name], states(name)
    old = pickled(name)
    fresh.load_state_dict(old[0].state_dict())
    new = fresh, th.LocalOptimizer(fresh), th.EligibilityTraces(fresh)
    new[1].load_state_dict(stored["optimizer"])
    new[2].load_state_dict(stored["traces"])
    before = earlier.weights(fresh)
    for _, optimizer, traces in (old, new):
        optimizer.collect(1.0, traces=traces)
        optimizer.step()
    torch.testing.assert_close(earlier.weights(fresh), earlier.weights(old[0]))
    assert not any(
        torch.equal(before[k], v) for k, v in earlier.weights(fresh).items() if v.ndim > 1
    )
    for model in (fresh, old[0]):
        model(x)
        th.reinforce(model, earlier.REWARDS)


def step(model):
    th.reinforce(model, model(earlier.TRIALS).argmax(1) == LABELS)
    return [
        weight.detach().clone()
        for name, weight in model.named_parameters()
        if name.endswith("weight")
    ]


def actions(agent):
    return [int(agent.act(observation)) for observation in OBSERVATIONS]


@pytest.mark.parametrize("wrapper", [th.Feedback, th.Perturbation])
def test_a_wrapped_network_and_its_state_take_their_next_step(wrapper):
    stored, fresh = torch.load(FOLDER / "states.pt")[wrapper.__name__], earlier.constrained(wrapper)
    fresh.load_state_dict(stored["state"])
    for model in (fresh, torch.load(FOLDER / "modules.pt", weights_only=False)[wrapper.__name__]):
        torch.testing.assert_close(step(model), stored["next"], atol=1e-4, rtol=0)


def test_an_agent_acts_as_it_did_and_learns_on():
    agent = th.Agent.load(FOLDER / "agent.pt", "CartPole-v1")
    assert actions(agent) == torch.load(FOLDER / "states.pt")["actions"]
    before = [weight.clone() for weight in agent.parameters()]
    agent.learn(30)
    assert not all(map(torch.equal, before, agent.parameters()))


@pytest.mark.parametrize("form", ["file", "state dict", "pickle"])
@pytest.mark.parametrize("name", earlier.agents())
def test_an_agent_keeps_its_former_network_also_when_it_is_saved_again(name, form, tmp_path):
    arguments, folder = earlier.agents()[name], FIXTURES / "release-2" / "agents"
    pickled, expected = torch.load(folder / f"{name}-pickle.pt", weights_only=False)
    if form == "state dict":
        agent = th.Agent(**arguments)
        agent.load_state_dict(torch.load(folder / f"{name}.pt", weights_only=True)["state"])
    else:
        agent = th.Agent.load(folder / f"{name}.pt") if form == "file" else pickled
        assert agent.settings == pickled.settings
    agent.save(tmp_path / "again.pt")
    rebuilt, space = th.Agent(**arguments), arguments["env"][0]
    rebuilt.load_state_dict(agent.state_dict())
    for each in (agent, th.Agent.load(tmp_path / "again.pt"), rebuilt):
        assert each.settings.hidden == pickled.settings.hidden
        torch.testing.assert_close(subjects.actions(each, space), expected, atol=1e-5, rtol=0)
    assert subjects.practise(rebuilt, space, 3).steps == 43
