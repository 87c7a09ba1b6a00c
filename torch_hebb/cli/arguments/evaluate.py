"""Test the network or the agent in a checkpoint that `train` wrote."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, metavar="CHECKPOINT", help="last.ckpt, or a saved agent"
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--data",
        type=Path,
        metavar="PATH",
        help="where the run's images or patterns are on this machine",
    )
    source.add_argument(
        "--config",
        metavar="FILE",
        help="build the model and the data from this config, which you trust, and not from the "
        "checkpoint; needed for classes of your own",
    )
    agents = parser.add_argument_group("for an agent")
    agents.add_argument(
        "--env",
        metavar="ID",
        help="the environment to play in, which you trust (default: the run's own, if it comes "
        "with Gymnasium)",
    )
    agents.add_argument(
        "--episodes", type=int, metavar="N", help="how many episodes to play (default: 10)"
    )
    agents.add_argument(
        "--gif", type=Path, metavar="FILE", help="write a film of the first episode"
    )


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.evaluate import evaluate

    print(json.dumps(evaluate(args), indent=2))
