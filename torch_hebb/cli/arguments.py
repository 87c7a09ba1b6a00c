"""The arguments of each command. Nothing here imports torch, so that ``--help`` answers at once.

The work of a command is the function ``run`` in its module of :mod:`torch_hebb.cli.work`.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch_hebb

TABLE_OPTIONS = "header", "index", "decimal", "encoding", "key", "missing"


def parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    whole = argparse.ArgumentParser(
        prog="torch-hebb",
        description="Biologically plausible learning: diluted layers, local rules, one reward.",
        epilog="Set TORCH_HEBB_TRACEBACK=1 to see where an error arose.",
    )
    whole.add_argument("--version", action="version", version=torch_hebb.__version__)
    commands = whole.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, declare in COMMANDS.items():
        text = declare.__doc__
        declare(commands.add_parser(name, help=text, description=text, allow_abbrev=False))
    return whole


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords for ``read_table`` and ``read_series``."""
    return {name: getattr(args, name) for name in TABLE_OPTIONS}


def _adder(command: Any) -> Callable[..., None]:
    """Return a function that declares an argument by its usage, such as "--top N"."""

    def add(usage: str, kind: Callable[[str], object] | None, text: str, **more: Any) -> None:
        name, *values = usage.removesuffix("...").split()
        if kind is None:
            more["action"] = "store_true"
        else:
            count = "+" if usage.endswith("...") else len(values) if values[1:] else None
            shown = tuple(values) if values[1:] else values[0] if values else name.upper()
            more = {"type": kind, "nargs": count, "metavar": shown} | more
        default = " (default: %(default)s)" if "default" in more else ""
        command.add_argument(name, help=text + default, **more)

    return add


def _train(command: argparse.ArgumentParser) -> None:
    """Train a network or an agent, then test it."""
    add = _adder(command)
    add("--recipe NAME", str, "one of the configs that `torch-hebb recipes` lists, such as demo")
    add("--config FILE", str, "a YAML config; a later one overrides the earlier", action="append")
    add("--env ID", str, "train an agent in a Gymnasium environment, such as CartPole-v1")
    add("--seed_everything N", int, "the seed of the run")
    add("--out DIR", Path, "a new folder for the config, the logs and last.ckpt (default: runs/N)")
    add("--resume", None, "continue from DIR/last.ckpt, with DIR/config.yaml")
    add("--print_config", None, "print every setting and stop")
    command.epilog = (
        "By default it learns the handwritten digits. Any setting of the config can follow as an "
        "override, such as --trainer.max_epochs=5 or --model.network.hidden.dilution=0.9."
    )


def _recipes(command: argparse.ArgumentParser) -> None:
    """List the recipes that `train --recipe` runs, or print one."""
    _adder(command)("name", str, "print this recipe, as the start of your own config", nargs="?")


def _evaluate(command: argparse.ArgumentParser) -> None:
    """Test the network or the agent in a checkpoint that `train` wrote."""
    _adder(command)("checkpoint", Path, "last.ckpt, or a saved agent")
    add = _adder(command.add_mutually_exclusive_group())
    add("--data PATH", Path, "where the run's images, table or patterns are on this machine")
    add("--config FILE", str, "build the model and the data from this config, which you trust")
    add = _adder(command.add_argument_group("for an agent"))
    add("--env ID", str, "an environment that you trust (default: the run's, if it is built in)")
    add("--episodes N", int, "how many episodes to play (default: 10)")
    add("--gif FILE", Path, "write a film of the first episode")


def _predict(command: argparse.ArgumentParser) -> None:
    """Label images, or the rows of a table, with the network in a checkpoint that `train` wrote."""
    add = _adder(command)
    add("checkpoint", Path, "such as last.ckpt")
    add("inputs...", Path, "image files, folders of them, or tables")
    add("--out FILE", Path, "write the labels to this CSV file instead of printing them")
    add("--invert", None, "swap black and white, as ink on paper needs after training on MNIST")
    add("--value-range BLACK WHITE", float, "the scale of images of more than 8 bits a channel")
    add("--config FILE", str, "build the model from this config, which you trust")
    _tables(command)


def _store(command: argparse.ArgumentParser) -> None:
    """Store images, or the rows of a table, in an attractor memory (a Hopfield network)."""
    add = _adder(command)
    add("patterns...", Path, "images, a folder of them, or a table with a 0/1 or ±1 pattern a row")
    add("--out FILE", Path, "the new memory file", required=True)
    add("--size HEIGHT WIDTH", int, "resize the images (default: as the first, up to 4,096 pixels)")
    add("--level VALUE", float, "values above this fire (default for images: midway on 0 to 255)")
    add("--cycles N", int, "the maximum number of passes over the patterns", default=2000)
    add("--dilution SHARE", float, "the share of absent synapses; sparse from 0.9", default=0.0)
    add("--seed N", int, "the seed of the random wiring", default=0)
    _tables(command)


def _recall(command: argparse.ArgumentParser) -> None:
    """Recall patterns from a memory that `store` wrote, and draw the cues and the results."""
    add = _adder(command)
    add("memory", Path, "the memory file")
    add("cues...", Path, "images, a folder of them, or a table with a cue a row, gaps allowed")
    add("--out PATH", Path, "a new folder; or a .npy, .csv or .png file", required=True)
    add("--flip FRACTION", float, "first flip this fraction of each cue's bits", default=0.0)
    add("--seed N", int, "the seed of those random flips", default=0)
    add("--steps N", int, "the maximum number of steps", default=100)
    add("--sequential", None, "update one neuron at a time")
    add("--clamp", None, "keep the known cells fixed, and fill in the others")
    add("--value-range BLACK WHITE", float, "the scale of images of more than 8 bits a channel")
    _tables(command)


def _causal(command: argparse.ArgumentParser) -> None:
    """Find which columns of a time series predict which (Granger causality), with p-values."""
    add, rules = _adder(command), ["hebbian", "differential", "error-correcting"]
    add("series...", Path, "a table with a row for each time step; several are separate subjects")
    add("--out DIR", Path, "a new folder for matrix.csv, edges.csv and map.png")
    add("--top N", int, "how many links to show", default=15)
    add("--lags N", lags, "look up to N steps back; auto chooses N from the data", default="auto")
    add("--by COLUMNS", _names, "the names or numbers of those that tell subjects apart, or none")
    add("--fdr RATE", float, "the false discovery rate of significant links", default=0.05)
    add("--strict yes|no", _answer, "withhold the p-values that are doubtful?", default="yes")
    add("--signal KIND", str, "learn from %(choices)s", choices=["both", "changes", "levels"])
    add("--rule NAME", str, "learn by a local rule, and not regression: %(choices)s", choices=rules)
    add("--columns A,B", _names, "use only these columns")
    _tables(command)


def _tables(command: argparse.ArgumentParser) -> None:
    add = _adder(command.add_argument_group("reading a table", "By default, the file decides."))
    add("--header yes|no", _answer, "is there a row of column names?")
    add("--index yes|no", _answer, "does the first column count rows?")
    add("--decimal MARK", str, "a point or a comma", choices=[".", ","])
    add("--encoding NAME", str, "a code page, such as cp1251")
    add("--missing NUMBERS", numbers, "what marks a missing value, as in --missing=-9,-8, or none")
    add("--key NAME", str, "the sheet of an .xlsx file, or the array of an .npz or .mat file")


def _answer(text: str) -> bool:
    if text not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"expected yes or no, got {text!r}")
    return text == "yes"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def lags(text: str) -> int | None:  # argparse names a converter in its error
    return None if text == "auto" else int(text)


def numbers(text: str) -> list[float]:
    return [] if text == "none" else [float(number) for number in text.split(",")]


_DECLARATIONS = _train, _recipes, _evaluate, _predict, _store, _recall, _causal
COMMANDS = {declare.__name__.removeprefix("_"): declare for declare in _DECLARATIONS}
