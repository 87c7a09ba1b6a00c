"""Test the network in a checkpoint that `train` wrote."""

import argparse
import json
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", type=Path, metavar="CHECKPOINT", help="such as last.ckpt")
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


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.evaluate import evaluate

    print(json.dumps(evaluate(args.checkpoint, args.config, args.data), indent=2))
