"""Find which columns of a time series predict which (Granger causality), with p-values."""

import argparse
from pathlib import Path

from torch_hebb.cli.arguments.tables import add_table_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "series",
        type=Path,
        nargs="+",
        metavar="SERIES",
        help="a table (text, .gz, .xlsx, .npy, .npz or .mat) with one row a time step and one "
        "column a variable; several files are separate subjects or trials",
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="a new folder for matrix.csv, edges.csv and map.png"
    )
    parser.add_argument(
        "--top", type=int, default=15, metavar="N", help="how many links to show (default: 15)"
    )
    parser.add_argument(
        "--lags",
        type=_lags,
        metavar="N",
        help="look up to N steps back (default: auto, which chooses N from the data)",
    )
    parser.add_argument(
        "--by",
        type=_names,
        metavar="COLUMN",
        help="the name or number of the column that tells subjects apart, several such columns "
        "with commas between, or none (default: found from the file)",
    )
    parser.add_argument(
        "--fdr",
        type=float,
        default=0.05,
        metavar="RATE",
        help="the false discovery rate at which links are significant (default: 0.05)",
    )
    parser.add_argument(
        "--signal",
        choices=["both", "changes", "levels"],
        help="what to learn from (default: both, or the rule's own)",
    )
    parser.add_argument(
        "--rule",
        choices=["hebbian", "differential", "error-correcting"],
        help="learn the weights with this local rule, and not by regression",
    )
    parser.add_argument(
        "--columns",
        type=_names,
        metavar="A,B,...",
        help="use only these columns",
    )
    parser.add_argument(
        "--strict", choices=["yes", "no"], default="yes", help="withhold doubtful p-values?"
    )
    add_table_arguments(parser)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _lags(text: str) -> int | None:
    try:
        return None if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number or auto, got {text!r}") from None


def run(args: argparse.Namespace) -> None:
    from torch_hebb.cli.work.causal import map_series

    map_series(args)
