"""Find which columns of a time series move which, and how long after."""

import argparse
from pathlib import Path

from torch_hebb.cli.arguments.tables import add_table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "series",
        type=Path,
        nargs="+",
        metavar="SERIES",
        help="a CSV or .npy file with one row a time step and one column a variable, of up to "
        "512 MiB; several files are separate trials",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a new folder for matrix.csv, edges.csv and map.png"
    )
    parser.add_argument(
        "--top", type=int, default=15, metavar="N", help="how many links to show (default: 15)"
    )
    parser.add_argument(
        "--lags", type=int, default=1, metavar="N", help="look up to N steps back (default: 1)"
    )
    parser.add_argument(
        "--signal",
        choices=["both", "changes", "levels"],
        help="what to learn from (default: both, or the rule's own)",
    )
    parser.add_argument(
        "--rule",
        choices=["hebbian", "differential", "error-correcting"],
        help="learn step by step with this rule, and not by least squares",
    )
    parser.add_argument(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B,...",
        help="use only these columns",
    )
    add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.causal import map_series

    map_series(args)
