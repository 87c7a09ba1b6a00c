"""The table of learning curves, with its summary and its figure."""

import csv
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

COLUMNS = "env", "settings", "seed", "steps", "score"

Curve = Sequence[tuple[int, float]]
Curves = dict[tuple[str, str], dict[int, Curve]]
"""For each environment and its settings, the steps and the scores of each seed."""


def read(path: Path) -> Curves:
    curves: Curves = {}
    if path.exists():
        with path.open(newline="", encoding="utf-8") as file:
            for env, settings, seed, steps, score in list(csv.reader(file))[1:]:
                runs = curves.setdefault((env, settings), {})
                runs[int(seed)] = [*runs.get(int(seed), ()), (int(steps), float(score))]
    return curves


def write(path: Path, curves: Curves) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(COLUMNS)
        for key, runs in curves.items():
            for seed, curve in runs.items():
                table.writerows((*key, seed, steps, f"{score:.5g}") for steps, score in curve)


def summary(curves: Curves) -> str:
    """Return a line for each environment and its settings, with the last scores."""
    lines = []
    for (env, settings), runs in curves.items():
        each = ", ".join(f"{run[-1][1]:.4g} at {run[-1][0]:,}" for run in runs.values())
        mean = statistics.fmean(run[-1][1] for run in runs.values())
        lines.append(f"{env}, {settings}: {mean:.4g} ({each})")
    return "\n".join(lines)


def draw(curves: Curves, path: Path) -> None:
    """Draw a panel for each environment, with a line for each run."""
    envs = list(dict.fromkeys(env for env, _ in curves))
    columns = math.ceil(math.sqrt(len(envs)))
    rows = -(-len(envs) // columns)
    figure = Figure((3 * columns, 3 * rows), layout="constrained")
    for place, env in enumerate(envs, 1):
        axes = figure.add_subplot(rows, columns, place, xlabel="Thousands of steps")
        axes.set_title(env, fontsize=9)
        shown = [(settings, runs) for (name, settings), runs in curves.items() if name == env]
        for colour, (settings, runs) in enumerate(shown):
            for index, run in enumerate(runs.values()):
                steps, scores = [each / 1000 for each, _ in run], [each for _, each in run]
                axes.plot(steps, scores, f"C{colour}", label=None if index else settings)
        axes.legend(fontsize=7, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.3))
    figure.savefig(path, dpi=90)
