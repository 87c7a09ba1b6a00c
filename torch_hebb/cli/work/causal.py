"""The work of the ``causal`` command."""

import argparse
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch

from torch_hebb import _files
from torch_hebb._checks import check_count, check_number
from torch_hebb.causal import CausalMap
from torch_hebb.cli.arguments import table_options
from torch_hebb.data.messages import listed, note
from torch_hebb.data.tables import read_series, write_table
from torch_hebb.data.tables.source import find_names
from torch_hebb.plots.causal import causal_figure
from torch_hebb.rules import DifferentialHebbian, ErrorCorrecting, PlainHebbian

MAX_TERMS = 1000
"""The limit on columns × lags, since the time of least squares grows with their cube."""


class Edge(NamedTuple):
    """One row of ``edges.csv``."""

    cause: str
    effect: str
    lag: int
    weight: float
    p_value: float
    q_value: float
    significant: bool


def run(args: argparse.Namespace) -> None:
    """Print the strongest links, and write the whole map if there is a folder for it."""
    check_count("--top", args.top)
    check_number("--fdr", args.fdr, 0, 1)
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    names, trials, steps = _read(args)
    _check_size(len(names), steps, 1 if args.lags is None else check_count("--lags", args.lags))

    options = {"signal": args.signal, "missing": False, "dtype": torch.float64}
    causal = CausalMap.from_series(trials, lags=args.lags, **options)
    tests = causal.significance(args.fdr, names=names, strict=args.strict)
    lags, scale = len(causal.lags), 1.0
    if args.rule is not None:
        law = {"hebbian": PlainHebbian, "differential": DifferentialHebbian}.get(args.rule)
        signal: Literal["levels", "changes"] = "levels" if args.signal == "levels" else "changes"
        rule = law(lag=1) if law else ErrorCorrecting(signal=signal)
        causal = CausalMap.from_series(trials, lags=lags, rule=rule, **options)
        # The paper's laws add up over time, and their mean reads as a correlation.
        scale = 1.0 if rule.scaled else 1 / steps
    verdicts = [each.tolist() for each in (tests.p_value, tests.q_value, tests.significant)]
    edges = [
        Edge(names[cause], names[effect], lag, scale * size, *(v[effect][cause] for v in verdicts))
        for cause, effect, lag, size in causal.links()
    ]

    if args.out is not None:
        weight = scale * causal.weight
        rows = ([name, *row] for name, row in zip(names, weight.tolist(), strict=True))
        write_table(args.out / "matrix.csv", rows, ["effect \\ cause", *names])
        write_table(args.out / "edges.csv", edges, Edge._fields)
        figure = causal_figure(weight, names, args.top, significant=tests.significant)
        with _files.atomic_path(args.out / "map.png") as scratch:
            figure.savefig(scratch, dpi=110)
    study = f"{steps:,} steps of {len(names)} variables"
    study += f" in {len(trials):,} trials" if len(trials) > 1 else ""
    study += f", with {lags} lag(s)" + (" as chosen from the data" if args.lags is None else "")
    print(f"{study}. The strongest links, from cause to effect:")
    print(*_link_lines(edges, args.top), sep="\n")
    print(
        f"{int(tests.significant.sum()):,} of {int(tests.p_value.isfinite().sum()):,} links are "
        f"significant at a false discovery rate of {100 * args.fdr:g}%, by {tests.method}."
    )
    if args.out is not None:
        print(f"Wrote matrix.csv, edges.csv and map.png to {args.out}")


def _read(args: argparse.Namespace) -> tuple[list[str], list[np.ndarray], int]:
    """Return the names, every trial with its columns in that order, and the number of rows."""
    names, trials, steps = args.columns, [], 0
    for path in args.series:
        table = read_series(path, by=args.by != ["none"] and args.by, **table_options(args))
        names = list(dict.fromkeys(names or table.names))
        found = find_names(names, table.names)
        if absent := [name for name in names if name not in found]:
            raise ValueError(f"{path} has no column {absent[0]!r}, only {listed(table.names)}")
        if not args.columns and (extra := sorted({*table.names} - {*found.values()})):
            note(f"{path}: {listed(extra)} left out, as the first file lacks it")
        columns = [table.names.index(found[name]) for name in names]
        trials += [trial[:, columns] for trial in table.trials()]
        steps += len(table.values)
    return names, trials, steps


def _check_size(columns: int, steps: int, lags: int) -> None:
    if columns < 2:
        raise ValueError("a map needs at least two columns of numbers, but there is only one")
    if columns * lags > MAX_TERMS:
        raise ValueError(
            f"{columns:,} columns × {lags} lag(s) is over the limit of {MAX_TERMS:,}; choose some "
            "with --columns, or transpose the file if its rows are the variables"
        )
    if steps < (needed := lags + min(columns, 3) + 3):
        raise ValueError(
            f"{columns} columns and {lags} lag(s) need at least {needed} rows, got {steps}; "
            "each row must be a time step, and each column a variable"
        )


def _link_lines(edges: list[Edge], top: int) -> Iterator[str]:
    """Yield the significant links, and then the others under a line of their own."""
    if not edges:
        yield "  none: too few columns vary, or too few rows follow each other without a gap"
    shown = sorted(edges, key=lambda edge: not edge.significant)[:top]
    pairs = [f"{edge.cause} → {edge.effect}" for edge in shown]
    for number, (pair, edge) in enumerate(zip(pairs, shown, strict=True)):
        if number == sum(each.significant for each in shown):
            yield "Those below are not significant, and may be noise:"
        tested = f"{_probability('p', edge.p_value)}  {_probability('q', edge.q_value)}"
        verdict = "not tested" if math.isnan(edge.p_value) else tested
        line = f"  {pair:<{max(map(len, pairs))}}  {edge.weight:+.3f}  lag {edge.lag:<2} {verdict}"
        yield line.rstrip()


def _probability(name: str, value: float) -> str:
    return f"{name} < 1e-16  " if value < 1e-16 else f"{name} = {value:<7.2g}"
