"""The work of the ``causal`` command."""

import argparse
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hebb import _files
from torch_hebb._checks import check_count, check_number
from torch_hebb.causal import CausalMap, Significance
from torch_hebb.cli.arguments.tables import table_options
from torch_hebb.data.tables import read_series, write_table
from torch_hebb.data.tables.source.cells import listed
from torch_hebb.data.tables.source.columns import find_names
from torch_hebb.rules.differential import (
    DifferentialHebbian,
    ErrorCorrecting,
    PlainHebbian,
    TemporalRule,
)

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


def map_series(args: argparse.Namespace) -> None:
    """Print the strongest links, and write the whole map if there is a folder for it."""
    check_count("--top", args.top)
    check_number("--fdr", args.fdr, 0, 1)
    if args.out is not None:
        _files.refuse_overwrite(args.out)
    names, trials, steps = _read(args)
    _check_size(len(names), steps, 1 if args.lags is None else check_count("--lags", args.lags))

    options = {"signal": args.signal, "missing": False, "dtype": torch.float64}
    causal = CausalMap.from_series(trials, lags=args.lags, **options)
    tests = causal.significance(args.fdr, names=names, strict=args.strict == "yes")
    lags, scale = len(causal.lags), 1.0
    if args.rule is not None:
        rule = _rule(args.rule, args.signal)
        causal = CausalMap.from_series(trials, lags=lags, rule=rule, **options)
        # The paper's laws add up over time, and their mean reads as a correlation.
        scale = 1.0 if rule.scaled else 1 / steps
    edges = list(_edges(causal, scale, tests, names))

    if args.out is not None:
        _write(args.out, scale * causal.weight, edges, tests, names, args.top)
    study = f"{steps:,} steps of {len(names)} variables"
    study += f" in {len(trials):,} trials" if len(trials) > 1 else ""
    study += f", with {lags} lag(s)" + (" as chosen from the data" if args.lags is None else "")
    print(f"{study}. The strongest links, from cause to effect:")
    for line in _link_lines(edges, args.top):
        print(line)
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
        table = read_series(
            path, by=False if args.by == ["none"] else args.by, **table_options(args)
        )
        names = list(dict.fromkeys(names or table.names))
        found = find_names(names, table.names)
        position = {name: column for column, name in enumerate(table.names)}
        if absent := [name for name in names if name not in found]:
            raise ValueError(
                f"{path} has no column of numbers named {absent[0]!r}, only {listed(table.names)}"
            )
        if not args.columns and (extra := sorted({*table.names} - {*found.values()})):
            warnings.warn(
                f"{path}: {listed(extra)} left out, as the first file lacks it", stacklevel=2
            )
        trials += [trial[:, [position[found[name]] for name in names]] for trial in table.trials()]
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


def _rule(name: str, signal: str | None) -> TemporalRule:
    rules = {
        "hebbian": PlainHebbian(lag=1),
        "differential": DifferentialHebbian(lag=1),
        "error-correcting": ErrorCorrecting(signal="levels" if signal == "levels" else "changes"),
    }
    return rules[name]


def _edges(
    causal: CausalMap, scale: float, tests: Significance, names: list[str]
) -> Iterator[Edge]:
    p, q, significant = (t.tolist() for t in (tests.p_value, tests.q_value, tests.significant))
    for cause, effect, lag, weight in causal.links():
        verdict = p[effect][cause], q[effect][cause], significant[effect][cause]
        yield Edge(names[cause], names[effect], lag, scale * weight, *verdict)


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


def _write(
    out: Path, weight: Tensor, edges: list[Edge], tests: Significance, names: list[str], top: int
) -> None:
    from torch_hebb.plots.causal import causal_figure

    rows = ([name, *row] for name, row in zip(names, weight.tolist(), strict=True))
    write_table(out / "matrix.csv", rows, ["effect \\ cause", *names])
    write_table(out / "edges.csv", edges, Edge._fields)
    with _files.atomic_path(out / "map.png") as scratch:
        causal_figure(weight, names, top, significant=tests.significant).savefig(scratch, dpi=110)
