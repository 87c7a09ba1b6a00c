"""Writes the fixtures of a release. Run it once, from the root of that release's checkout:

python -m tests.released.write tests/fixtures/release-N
"""

import contextlib
import copy
import io
import json
import sys
import tempfile
from pathlib import Path

import pytorch_lightning as pl
import torch

import torch_hebb as th
from tests.released import earlier, interface, subjects
from torch_hebb.cli import main

CONFIG = """
seed_everything: 0
model:
  class_path: torch_hebb.lightning.RewardLearner
  init_args:
    network:
      hidden:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 64, out_features: 12, dilution: 0.5, activation: torch.nn.ReLU}
      output:
        class_path: torch_hebb.DilutedLinear
        init_args: {in_features: 12, out_features: 10, activation: torch_hebb.Choice}
    credit: torch_hebb.Feedback
    scheduler: {class_path: torch.optim.lr_scheduler.LinearLR, init_args: {start_factor: 1.0}}
data: {class_path: torch_hebb.lightning.Digits}
trainer: {max_epochs: 2}
"""


def write_modules(folder):
    expected = {}
    for name, subject in subjects.SUBJECTS.items():
        torch.manual_seed(1)
        parts = subject.parts()
        for _ in range(3):
            subject.step(parts)
        subject.alter(parts[0])
        torch.save(parts, folder / "pickles" / f"{name}.pt")
        expected[name] = {
            "states": [copy.deepcopy(part.state_dict()) for part in parts],
            "learnt": subjects.learnt(parts[0]),
            "answer": subject.answer(parts[0]),
            "next": subject.step(parts),
        }
    torch.save(expected, folder / "states.pt")


def write_agents(folder):
    expected = {}
    for name, arguments in subjects.agents().items():
        space = arguments["env"][0]
        agent = subjects.practise(th.Agent(**arguments), space, 50)
        agent.save(folder / "agents" / f"{name}.pt")
        torch.save(agent, folder / "pickles" / f"agent-{name}.pt")
        expected[name] = {"actions": subjects.actions(agent, space), "metrics": agent.metrics()}
    torch.save(expected, folder / "agents" / "expected.pt")


def write_memories(folder):
    for name in ("memory", "memory-sparse"):
        (memory,) = torch.load(folder / "pickles" / f"{name}.pt", weights_only=False)
        th.save_memory(memory, folder / f"{name}.pt")


def write_trials(folder):
    run = earlier.trials()
    history = run.advance(7)
    torch.save((run, history, run.outcome), folder / "pickles" / "trials.pt")
    torch.save([part.state_dict() for part in (run.network, run.traces, run)], folder / "trials.pt")


def write_checkpoints(folder):
    for name, (learner, data) in subjects.learners(Path("table.csv")).items():
        trainer = pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
        trainer.fit(learner, datamodule=data)
        trainer.save_checkpoint(folder / "checkpoints" / f"{name}.ckpt")
        torch.save(subjects.learnt(learner), folder / "checkpoints" / f"{name}.pt")


def write_run(folder):
    Path("given.yaml").write_text(CONFIG, "utf-8")
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["train", "--config=given.yaml", "--out=run"]) == 0
    for name in ("config.yaml", "last.ckpt", "metrics.json"):
        (folder / "run" / name).write_bytes(Path("run", name).read_bytes())


def write_interface(folder):
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface.signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    examples = json.dumps(interface.examples(), indent=0)
    (folder / "examples.json").write_text(examples + "\n", "utf-8")


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    for part in ("pickles", "agents", "checkpoints", "run"):
        (target / part).mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_interface(target)
        write_modules(target)
        write_agents(target)
        write_memories(target)
        write_trials(target)
        write_checkpoints(target)
        write_run(target)
