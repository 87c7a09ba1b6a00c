"""Recall patterns from a memory that `store` wrote, and draw the cues and the results."""

import argparse
from pathlib import Path

from torch_hebb.cli.arguments.tables import add_table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("memory", type=Path, metavar="FILE", help="the memory file")
    parser.add_argument(
        "cues",
        type=Path,
        nargs="+",
        metavar="CUES",
        help="a folder of images, image files, or a .npy or CSV file with one cue a row, in which "
        "an empty cell is unknown",
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="a new folder for the results, a report and the picture; or a .npy or .csv file, "
        "with the picture beside it; or a .png file for the picture alone",
    )
    parser.add_argument(
        "--flip",
        type=float,
        default=0.0,
        metavar="FRACTION",
        help="first flip this fraction of each cue's bits, to try the memory out",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="the seed of those random flips (default: 0)"
    )
    parser.add_argument(
        "--steps",
        type=int,
        default=100,
        metavar="N",
        help="the maximum number of steps (default: 100)",
    )
    parser.add_argument("--sequential", action="store_true", help="update one neuron at a time")
    parser.add_argument(
        "--clamp", action="store_true", help="keep the known cells fixed, and fill in the others"
    )
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.recall import recall_cues

    recall_cues(args)
