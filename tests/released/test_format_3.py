"""What commit 997fe95 stored opens in every later release. Never write its fixtures anew."""

import functools
import io
import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.nn.utils import prune

import torch_hebb as th
from tests.released import earlier, subjects
from torch_hebb.cli import main

FOLDER = Path(__file__).parents[1] / "fixtures" / "release-3"
assert_close = functools.partial(torch.testing.assert_close, atol=2e-5, rtol=1e-4)


@functools.cache
def read(name):
    return torch.load(FOLDER / name, weights_only=True)


def unpickled(name):
    return torch.load(FOLDER / "pickles" / f"{name}.pt", weights_only=False)


def from_states(name):
    parts = subjects.SUBJECTS[name].parts()
    for part, state in zip(parts, read("states.pt")[name]["states"], strict=True):
        part.load_state_dict(state)
    return parts


def pickled_again(name):
    torch.save(unpickled(name), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def assert_has_learnt(before, after):
    assert not all(torch.equal(value, after[key]) for key, value in before.items())


@pytest.mark.parametrize("restore", [from_states, unpickled, pickled_again])
@pytest.mark.parametrize("name", subjects.SUBJECTS)
def test_a_model_keeps_what_it_learnt_and_takes_its_next_step(name, restore):
    subject, stored, parts = subjects.SUBJECTS[name], read("states.pt")[name], restore(name)
    if (name, restore) == ("pruned-sparse", from_states):  # its state holds fixed zeros
        prune.custom_from_mask(parts[0], "weight", parts[0].weight != 0)
    torch.testing.assert_close(subjects.learnt(parts[0]), stored["learnt"], atol=0, rtol=0)
    assert_close(subject.answer(parts[0]), stored["answer"])
    after = subject.step(parts)
    assert_has_learnt(stored["learnt"], after)
    wanted = subject.step(from_states(name)) if subject.random else stored["next"]
    # These have a neuron that has never had credit, which format 3 let decay.
    spared = name.startswith(("feedback-own", "feedback-transformer"))
    assert_close(after, wanted, **{"atol": 1e-3} if spared else {})


def test_a_pickled_stateful_layer_keeps_its_state():
    (rnn,) = unpickled("rnn-waiting")
    going_on = rnn.eval()(subjects.TRIALS)
    rnn.reset_state()
    from_rest = rnn(subjects.TRIALS)
    assert not torch.allclose(going_on, from_rest)


@pytest.mark.parametrize("name", ["memory", "memory-sparse"])
def test_a_memory_file_goes_on_storing(name):
    memory, stored = th.load_memory(FOLDER / f"{name}.pt"), read("states.pt")[name]
    assert_close(subjects.SUBJECTS[name].answer(memory), stored["answer"])
    assert_close(subjects.SUBJECTS[name].step([memory]), stored["next"])


@pytest.mark.parametrize("form", ["file", "state dict", "pickle"])
@pytest.mark.parametrize("name", subjects.agents())
def test_an_agent_acts_as_it_did_and_learns_on(name, form):
    arguments, expected = subjects.agents()[name], read("agents/expected.pt")[name]
    if form == "file":
        agent = th.Agent.load(FOLDER / "agents" / f"{name}.pt", network=arguments.get("network"))
    elif form == "state dict":
        agent = th.Agent(**arguments)
        agent.load_state_dict(read(f"agents/{name}.pt")["state"])
    else:
        agent = unpickled(f"agent-{name}")
    space, before = arguments["env"][0], subjects.learnt(agent)
    assert agent.metrics() == expected["metrics"]
    assert_close(subjects.actions(agent, space), expected["actions"])
    assert subjects.practise(agent, space, 5).steps == 55
    assert_has_learnt(before, subjects.learnt(agent))


def test_a_run_of_trial_and_error_goes_on():
    fresh, (old, history, outcome) = earlier.trials(), unpickled("trials")
    for part, state in zip((fresh.network, fresh.traces, fresh), read("trials.pt"), strict=True):
        part.load_state_dict(state)
    assert isinstance(history, th.History)
    assert fresh.outcome == old.outcome == outcome
    before = subjects.learnt(old.network)
    fresh.advance(7)
    old.advance(7)
    assert_has_learnt(before, subjects.learnt(old.network))
    assert_close(subjects.learnt(fresh.network), subjects.learnt(old.network))


@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("checkpoints/*.ckpt")))
def test_the_checkpoint_of_each_learner_opens_and_resumes(name, trainer, tmp_path):
    for epochs in (1, 2):
        learner, data = subjects.learners(tmp_path / "table.csv")[name]
        run = trainer(max_epochs=epochs)
        run.fit(learner, datamodule=data, ckpt_path=FOLDER / "checkpoints" / f"{name}.ckpt")
        assert run.global_step == epochs * read(f"checkpoints/{name}.ckpt")["global_step"]
        if epochs == 1:
            assert_close(subjects.learnt(learner), read(f"checkpoints/{name}.pt"))


def test_a_run_of_the_command_line_evaluates_resumes_and_repeats(tmp_path, capsys):
    run = shutil.copytree(FOLDER / "run", tmp_path / "run")
    accuracy = json.loads((run / "metrics.json").read_text("utf-8"))["test_accuracy"]
    assert main(["evaluate", str(run / "last.ckpt")]) == 0
    assert json.loads(capsys.readouterr().out)["test_accuracy"] == pytest.approx(accuracy, abs=0.01)
    assert th.load_network(run)(torch.ones(3, 64)).shape == (3, 10)

    assert main(["train", "--resume", f"--out={run}", "--trainer.max_epochs=3"]) == 0
    steps = torch.load(run / "last.ckpt", weights_only=True)["global_step"]
    assert steps == 1.5 * read("run/last.ckpt")["global_step"]
    config = FOLDER / "run" / "config.yaml"
    assert main(["train", f"--config={config}", f"--out={tmp_path / 'again'}"]) == 0
