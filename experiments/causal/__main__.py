"""Print the tables of docs/causal.md."""

import argparse
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

import torch_hebb as th
from experiments.causal import families, nulls
from experiments.causal.families import Study
from experiments.causal.recovery import METHODS, auroc, pcmci, read_river, score

Drawn = TypeVar("Drawn")

MOST_PCMCI_NODES = 30
"""PCMCI takes minutes for each larger system, so those are left out of its comparison."""


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.causal", description=__doc__)
    parser.add_argument("table", choices=["recovery", "pcmci", "false-links"])
    parser.add_argument("--runs", type=int, default=20, help="for each family (default: 20)")
    parser.add_argument("--seed", type=int, default=100, help="those below 100 served for tuning")
    parser.add_argument("--river", metavar="DIR", help="a folder with discharge.csv and edges.csv")
    args = parser.parse_args()
    if args.table == "false-links":
        return false_links(args.runs, args.seed)
    chosen = families.HELD_OUT + (families.TUNING if args.table == "recovery" else [])
    studies = {family.__name__: list(draw(family, args.runs, args.seed)) for family in chosen}
    studies |= {"river": [read_river(args.river)]} if args.river else {}
    return recovery(studies) if args.table == "recovery" else against_pcmci(studies)


def draw(family: Callable[[np.random.Generator], Drawn], runs: int, seed: int) -> Iterator[Drawn]:
    """Yield independent runs of a family."""
    for run in range(runs):
        yield family(np.random.default_rng([seed, zlib.crc32(family.__name__.encode()), run]))


def recovery(studies: dict[str, list[Study]]) -> None:
    """Print the mean AUROC of each method."""
    _row("family", *METHODS)
    for name, runs in studies.items():
        _row(name, *(f"{x:.3f}" for x in np.mean([[*score(run).values()] for run in runs], 0)))


def against_pcmci(studies: dict[str, list[Study]]) -> None:
    """Print the mean AUROC and processor time of PCMCI and of a map, both with their p-values."""

    def tested_map(trials: list[np.ndarray]) -> np.ndarray:
        causal = th.CausalMap.from_series(trials, lags=1, missing=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            causal.significance()
        return causal.weight.numpy()

    _row("family", "runs", "default", "seconds", "PCMCI", "seconds")
    for method in tested_map, pcmci:
        method([np.random.default_rng(0).normal(size=(50, 2))])  # so that no import is timed
    for name, runs in studies.items():
        runs, cells = [run for run in runs if len(run.graph) <= MOST_PCMCI_NODES], []
        for method in (tested_map, pcmci) if runs else ():
            start, scores = time.process_time(), [method(run.trials) for run in runs]
            seconds = (time.process_time() - start) / len(runs)
            mean = np.mean([auroc(s, run.graph) for s, run in zip(scores, runs, strict=True)])
            cells += [f"{mean:.3f}", f"{seconds:.3f}"]
        _row(name, str(len(runs)), *cells)


def false_links(runs: int, seed: int) -> None:
    """Print the share of runs on independent series in which any link is significant at 5%."""
    _row("kind", "one lag", "chosen lags")
    for kind in nulls.KINDS:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            claims = [_claims(trials) for trials in draw(kind, runs, seed)]
        _row(kind.__name__, *(f"{share:.1%}" for share in np.mean(claims, 0)))


def _claims(trials: list[np.ndarray]) -> list[bool]:
    chosen = th.CausalMap.from_series(trials, missing=False)
    maps = [chosen]
    if len(chosen.lags) > 1:
        maps.insert(0, th.CausalMap.from_series(trials, lags=1, missing=False))
    claims = [bool(causal.significance(strict=False).significant.any()) for causal in maps]
    return [claims[0], claims[-1]]


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
