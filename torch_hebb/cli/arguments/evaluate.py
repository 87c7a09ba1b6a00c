"""Test the network in a checkpoint that `train` wrote."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT")
    parser.add_argument(
        "--config",
        metavar="FILE",
        help="build the model and data from this config, which you trust, and not from the "
        "checkpoint; needed for classes of your own",
    )


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.train import evaluate

    print(json.dumps(evaluate(args.checkpoint, args.config), indent=2))
