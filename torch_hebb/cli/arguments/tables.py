"""The options of every command that reads a table."""

import argparse
from typing import Any


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a table", "Each is found from the file by default.")
    group.add_argument("--header", choices=["yes", "no"], help="is there a row of column names?")
    group.add_argument("--index", choices=["yes", "no"], help="does the first column count rows?")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--encoding", metavar="NAME", help="a code page, such as cp1251")
    group.add_argument(
        "--missing",
        type=_numbers,
        metavar="NUMBERS",
        help="the numbers that mark a missing value, as in --missing=-999,-888, or none; all "
        "others are then taken as they stand",
    )
    group.add_argument(
        "--key",
        metavar="NAME",
        help="the sheet of an .xlsx file, or the array of an .npz or .mat file",
    )


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for ``read_table`` and ``read_series``."""
    answers = {"yes": True, "no": False, None: None}
    return {
        "header": answers[args.header],
        "index": answers[args.index],
        "decimal": args.decimal,
        "encoding": args.encoding,
        "key": args.key,
        "missing": args.missing,
    }


def _numbers(text: str) -> list[float]:
    try:
        return [] if text == "none" else [float(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers or none, got {text!r}") from None
