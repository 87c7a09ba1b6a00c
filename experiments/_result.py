"""The result of an experiment: a figure, its data, and the paper's claims with their verdicts."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, beside what was measured.

    Attributes:
        text: What the paper says.
        measured: What was measured, in words and numbers.
        holds: Whether the measurement supports the statement, or None if there is nothing to
            decide.
    """

    text: str
    measured: str
    holds: bool | None = None

    def __str__(self) -> str:
        verdict = "" if self.holds is None else "agrees" if self.holds else "DIFFERS"
        return f"  {verdict:<8}{self.text}\n  {'':<8}  measured: {self.measured}"


@dataclass(frozen=True)
class Result:
    """A redrawn figure.

    Attributes:
        figure: The picture.
        data: The numbers in it: plain values, tensors or arrays, in lists and dicts.
        claims: The statements of the text that the figure supports.
    """

    figure: Figure
    data: Mapping[str, Any]
    claims: Sequence[Claim]


def new_figure(columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Return a figure and its axes, like ``pyplot.subplots`` but with no global state."""
    width = 5.6 if columns == 1 else 4.2 * columns
    figure = Figure(figsize=(width, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def mean_and_error(values: Iterable[float]) -> tuple[float, float]:
    """Return the mean of independent runs and its standard error, or NaN for too few runs."""
    sample = [float(value) for value in values]
    mean = statistics.fmean(sample) if sample else math.nan
    if len(sample) < 2 or not math.isfinite(mean):
        return mean, math.nan
    return mean, statistics.stdev(sample) / math.sqrt(len(sample))
