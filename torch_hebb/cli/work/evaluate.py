"""The work of the ``evaluate`` command."""

import argparse

import pytorch_lightning as pl

from torch_hebb._files import WrongKindError
from torch_hebb.agents import Agent
from torch_hebb.cli.work import process
from torch_hebb.cli.work.agents import evaluate_agent, evaluate_learner
from torch_hebb.cli.work.recipe import quieten_lightning
from torch_hebb.cli.work.trained import TrainedRun
from torch_hebb.lightning.agents import AgentLearner


def evaluate(args: argparse.Namespace) -> dict[str, float]:
    """Return the test metrics of a checkpoint, or of an agent's file."""
    quieten_lightning()
    playing = {"episodes": args.episodes, "gif": args.gif}
    try:
        run = TrainedRun(args.checkpoint, args.config)
    except WrongKindError as error:
        if error.found != "agent":
            raise
        if args.env is None or args.config or args.data:
            raise ValueError(
                f"{args.checkpoint} holds an agent and names no environment; give one with --env, "
                "and leave out --config and --data"
            ) from None
        return evaluate_agent(Agent.load(args.checkpoint), args.env, {}, **playing)
    if isinstance(run.model, AgentLearner):
        if args.data is not None:
            raise ValueError("an agent reads no data; choose its environment with --env")
        return evaluate_learner(run.model, trusted=bool(args.config), env=args.env, **playing)
    if any(option is not None for option in (args.env, *playing.values())):
        raise ValueError("--env, --episodes and --gif are for agents, and this checkpoint has none")
    if not has_test(run.model):
        raise ValueError(
            f"{type(run.model).__name__} has no test to run; its results are in metrics.json"
        )
    data = run.data(args.data)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    with run.running():
        return run_test(trainer, run.model, data)


def has_test(model: pl.LightningModule) -> bool:
    """Return whether a model defines a test step."""
    return type(model).test_step is not pl.LightningModule.test_step


def run_test(
    trainer: pl.Trainer, model: pl.LightningModule, data: pl.LightningDataModule | None
) -> dict[str, float]:
    """Return a model's test metrics, or none if it has no test."""
    with process.running():
        process.limit_threads(model)
        results = trainer.test(model, datamodule=data, verbose=False) if has_test(model) else []
    return {name: value for result in results for name, value in result.items()}
