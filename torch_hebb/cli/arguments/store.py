"""Store images, or the rows of a table, in an attractor memory (a Hopfield network)."""

import argparse
from pathlib import Path

from torch_hebb.cli.arguments.tables import add_table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "patterns",
        type=Path,
        nargs="+",
        metavar="PATTERNS",
        help="a folder of images, image files or stacks, or a .npy or CSV file with one pattern "
        "a row, as 0/1, ±1 or 0/255",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the new memory file"
    )
    parser.add_argument(
        "--size",
        type=int,
        nargs=2,
        metavar=("HEIGHT", "WIDTH"),
        help="resize the images (default: to the first one's size, shrunk to 4,096 pixels)",
    )
    parser.add_argument(
        "--level",
        type=float,
        metavar="VALUE",
        help="values above this fire (for images on the scale of 0 to 255, and by default "
        "halfway between darkest and brightest)",
    )
    parser.add_argument(
        "--cycles",
        type=int,
        default=2000,
        metavar="N",
        help="the maximum number of passes over the patterns (default: 2000)",
    )
    parser.add_argument(
        "--dilution",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="the fraction of absent synapses; from 0.9 on, they take no memory (default: 0)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="the seed of the random wiring (default: 0)"
    )
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.store import store_patterns

    store_patterns(args)
