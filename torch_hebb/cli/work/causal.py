"""The work of the ``causal`` command."""

import argparse
import math
import statistics
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_hebb import _files
from torch_hebb._checks import check_count
from torch_hebb.causal import CausalMap
from torch_hebb.cli.arguments.tables import table_options
from torch_hebb.data.tables import read_series, write_table
from torch_hebb.rules.differential import (
    DifferentialHebbian,
    ErrorCorrecting,
    PlainHebbian,
    TemporalRule,
)

MAX_TERMS = 1000
"""Of columns × lags. Least squares takes time as their cube."""

FURTHER_LAGS = 5
"""How far back to look for links that the default of one lag would miss."""


def map_series(args: argparse.Namespace) -> None:
    """Print the strongest links, and write the whole map if there is a folder for it."""
    check_count("--top", args.top)
    check_count("--lags", args.lags)
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    names, trials = _read(args)
    steps = sum(map(len, trials))
    _check_size(len(names), steps, args.lags)
    rule = _rule(args.rule, args.signal)
    causal = _learn(trials, rule=rule, signal=args.signal, lags=args.lags)
    if rule is None:
        _warn_if_dependent(trials, names)
    elif not rule.scaled:  # the paper's laws add up over time; their mean reads as a correlation
        causal.edges.div_(steps)
        causal.weight.div_(steps)

    if args.out is not None:
        _write(args.out, causal, names, args.top)
    _say(f"{steps:,} steps of {len(names)} variables. The strongest links, from cause to effect:")
    for line in _link_lines(causal, names, args.top, None if rule else _chance(causal, steps)):
        _say(line)
    if rule is None and args.lags == 1:
        _suggest_lags(causal, trials, steps)
    if args.out is not None:
        _say(f"Wrote matrix.csv, edges.csv and map.png to {args.out}")


def _read(args: argparse.Namespace) -> tuple[list[str], list[np.ndarray]]:
    """The names, and each file's values with the columns in that order."""
    names, trials = args.columns, []
    for path in args.series:
        table = read_series(path, **table_options(args))
        names = list(dict.fromkeys(names or table.names))
        position = {name: column for column, name in enumerate(table.names)}
        if absent := [name for name in names if name not in position]:
            raise ValueError(
                f"{path} has no column of numbers named {absent[0]!r}, only {_listed(table.names)}"
            )
        trials.append(table.values[:, [position[name] for name in names]])
    return names, trials


def _check_size(columns: int, steps: int, lags: int) -> None:
    if columns < 2:
        raise ValueError("a map needs at least two columns of numbers, but there is only one")
    if columns * lags > MAX_TERMS:
        raise ValueError(
            f"{columns:,} columns × {lags} lag(s) is over the limit of {MAX_TERMS:,}; choose some "
            "with --columns, or transpose the file if its rows are the variables"
        )
    if steps < (needed := (columns + 1) * lags + 3):
        raise ValueError(
            f"{columns} columns and {lags} lag(s) need at least {needed} rows, got {steps}; "
            "each row must be a time step, and each column a variable"
        )
    if steps < 5 * columns * lags:
        warnings.warn(
            f"{steps} rows are few for {columns} columns and {lags} lag(s): links are uncertain",
            stacklevel=2,
        )


def _rule(name: str | None, signal: str | None) -> TemporalRule | None:
    rules = {
        "hebbian": PlainHebbian(lag=1),
        "differential": DifferentialHebbian(lag=1),
        "error-correcting": ErrorCorrecting(signal="levels" if signal == "levels" else "changes"),
    }
    return None if name is None else rules[name]


def _learn(trials: list[np.ndarray], **options: Any) -> CausalMap:
    causal = CausalMap(trials[0].shape[1], dtype=torch.float64, **options)
    for trial in trials:
        causal.observe(torch.from_numpy(trial))
        causal.new_trial()
    return causal


def _chance(causal: CausalMap, steps: int) -> float:
    """The partial correlation that the strongest link of pure noise exceeds one time in twenty."""
    terms = causal.num_nodes * len(causal.lags)
    z = statistics.NormalDist().inv_cdf(1 - 0.025 / (terms * (causal.num_nodes - 1)))
    return math.tanh(z / math.sqrt(max(steps - terms - 3, 1)))


def _link_lines(
    causal: CausalMap, names: list[str], top: int, chance: float | None
) -> Iterator[str]:
    links = causal.links(top)
    if not links:
        yield "  none: too few columns vary, or too few rows follow each other without a gap"
    pairs = [f"{names[link.cause]} → {names[link.effect]}" for link in links]
    for pair, link in zip(pairs, links, strict=True):
        if chance is not None and abs(link.weight) < chance:
            yield f"Those below are under {chance:.3f}, which noise alone can reach:"
            chance = None
        yield f"  {pair:<{max(map(len, pairs))}}  {link.weight:+.3f}  lag {link.lag}"


def _suggest_lags(causal: CausalMap, trials: list[np.ndarray], steps: int) -> None:
    terms = causal.num_nodes * FURTHER_LAGS
    if terms > min(steps / 5, 250):  # too uncertain, or too slow for a mere hint
        return
    further = _learn(trials, signal=causal.signal, lags=FURTHER_LAGS)
    bar = max(2 * _chance(further, steps), float(causal.weight.abs().max()) / 2)
    missed = [
        link.lag
        for link in further.links()
        if abs(link.weight) > max(bar, 2 * abs(float(causal.weight[link.effect, link.cause])))
    ]
    if max(missed, default=1) > 1:
        _say(f"There are strong links at longer lags: try --lags {max(missed)}")


def _warn_if_dependent(trials: list[np.ndarray], names: list[str]) -> None:
    """A copy of a column, or a total beside its parts, hides the links of them all."""
    changes = np.concatenate([np.diff(trial[:20_000], axis=0) for trial in trials])
    changes = changes[~np.isnan(changes).any(axis=1)]
    varied = np.flatnonzero((changes != changes[:1]).any(axis=0))
    if len(varied) < 2 or len(changes) < 2 * len(varied):
        return
    sizes, directions = np.linalg.eigh(np.corrcoef(changes[:, varied].T))
    involved = np.square(directions[:, sizes < 1e-5]).sum(axis=1) > 1e-4
    if dependent := [names[column] for column in np.compress(involved, varied)]:
        warnings.warn(
            f"{_listed(dependent)} determine each other, so their links cannot be told apart; "
            "leave one out with --columns",
            stacklevel=2,
        )


def _write(out: Path, causal: CausalMap, names: list[str], top: int) -> None:
    from torch_hebb.plots.causal import causal_figure

    rows = ([name, *row] for name, row in zip(names, causal.weight.tolist(), strict=True))
    write_table(out / "matrix.csv", rows, ["effect \\ cause", *names])
    links = ((names[cause], names[effect], lag, w) for cause, effect, lag, w in causal.links())
    write_table(out / "edges.csv", links, ["cause", "effect", "lag", "weight"])
    with _files.atomic_path(out / "map.png") as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter of a name
        causal_figure(causal.weight, names, top).savefig(scratch, dpi=110)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def _say(line: str) -> None:
    """Print, even to a terminal or a pipe that knows no arrow."""
    encoding = sys.stdout.encoding or "utf-8"
    if not "→".encode(encoding, "ignore"):
        line = line.replace("→", "->")
    print(line.encode(encoding, "backslashreplace").decode(encoding))
