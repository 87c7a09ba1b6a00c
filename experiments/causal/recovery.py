"""How well each method ranks the true links above the others."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

import torch_hebb as th
from experiments.causal.families import Study
from torch_hebb.data import read_series

Method = Callable[[list[np.ndarray]], np.ndarray]
"""Gives a score to each link ``[effect, cause]`` of some trials."""


def causal_map(trials: list[np.ndarray], lags: int | None = 1, **options: Any) -> np.ndarray:
    """Return the weights of a map."""
    return th.CausalMap.from_series(trials, lags=lags, missing=False, **options).weight.numpy()


def least_squares(trials: list[np.ndarray], standardize: bool = False) -> np.ndarray:
    """Return the coefficients of a lag-1 autoregression, with one intercept for all trials."""
    scale = np.concatenate(trials).std(0) if standardize else 1
    past = np.concatenate([trial[:-1] for trial in trials]) / scale
    now = np.concatenate([trial[1:] for trial in trials]) / scale
    return np.linalg.lstsq(past - past.mean(0), now - now.mean(0))[0].T


def pcmci(trials: list[np.ndarray]) -> np.ndarray:
    """Return the strongest partial correlations of tigramite's PCMCI, with two lags."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    mode = "multiple" if len(trials) > 1 else "single"
    frame = DataFrame(dict(enumerate(trials)), analysis_mode=mode)
    found = PCMCI(frame, ParCorr()).run_pcmci(tau_min=1, tau_max=2, pc_alpha=0.05)
    return np.abs(found["val_matrix"][:, :, 1:]).max(2).T


METHODS: dict[str, Method] = {
    "default": causal_map,
    "chosen lags": partial(causal_map, lags=None),
    "least squares": least_squares,
    "standardized": partial(least_squares, standardize=True),
    "ErrorCorrecting": partial(causal_map, rule=th.rules.ErrorCorrecting()),
    "eq. 8": partial(causal_map, rule=th.rules.DifferentialHebbian(lag=1)),
}


def auroc(scores: np.ndarray, graph: np.ndarray) -> float:
    """Return the area under the ROC curve of the absolute scores off the diagonal."""
    between = ~np.eye(len(graph), dtype=bool)
    return float(roc_auc_score(graph[between], np.abs(scores[between])))


def score(study: Study) -> dict[str, float]:
    """Return the AUROC of every method but PCMCI."""
    return {name: auroc(method(study.trials), study.graph) for name, method in METHODS.items()}


def read_river(folder: str) -> Study:
    """Read ``discharge.csv``, and ``edges.csv`` with each gauge and the next one downstream."""
    if not Path(folder, "discharge.csv").is_file():
        raise FileNotFoundError(f"there is no discharge.csv in the folder {folder!r}")
    table = read_series(Path(folder, "discharge.csv"))
    graph = np.zeros((len(table.names), len(table.names)), dtype=bool)
    with Path(folder, "edges.csv").open(encoding="utf-8") as file:
        for upstream, downstream in list(csv.reader(file))[1:]:
            graph[table.names.index(downstream), table.names.index(upstream)] = True
    return Study(table.trials(), graph)
