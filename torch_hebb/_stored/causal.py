"""Causal maps of earlier formats.

A state here is ``{"map": the settings, "learner": the buffers}``. Each buffer holds the bits of
float64 values as int64.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb._stored import Data

BLOCK, CAPACITY = 1024, 8192
"""How many rows a solver held before it summed them, in format 1 and in format 2."""

TRIAL_COUNTS = 52
"""How many numbers summarize the lengths of the trials in format 2."""

Arrays = dict[str, np.ndarray]


def accepted_settings(own: Data, stored: object) -> Data:
    """Return the settings with which a map goes on from a state that has the ``stored`` ones.

    In format 1, a rule learnt by default from the changes alone. Such a map stays so, also when a
    later release saves it again, so no version can tell.
    """
    former = own | {"signal": "changes"}
    return former if own["rule"] and own["signal"] == "both" and stored == former else own


def pack_learner(causal: Data) -> Data:
    """Replace the learner of a pickled map by its settings and its buffers."""
    modules = causal["_modules"]
    learner, rule = modules["learner"], vars(modules["learner"]).get("rule")
    first = 1 if rule is None else rule.lag
    settings = {
        "num_nodes": causal["num_nodes"],
        "rule": rule,
        "signal": causal["signal"],
        "lags": range(first, first + learner.lags),
    }
    buffers = split_sums({"map": settings, "learner": dict(learner.named_buffers())})["learner"]
    packed = {"rule": rule, "standardize": learner.standardize, "buffers": buffers}
    modules = modules | {"learner": None}
    return {"missing": False} | causal | {"_modules": modules, "_packed": packed}


def split_sums(state: Data) -> Data:
    """Replace the one set of sums of format 1 by those that tell trials and signals apart."""
    buffers, settings = state["learner"], state["map"]
    if "sums" not in buffers or getattr(buffers["sums"], "is_meta", False):
        return state
    nodes, depth, signal = settings["num_nodes"], settings["lags"][-1], settings["signal"]
    arrays = (_online if settings["rule"] else _solver)(buffers, nodes, depth, signal)
    bits = {name: torch.from_numpy(values).view(torch.int64) for name, values in arrays.items()}
    return state | {"learner": bits}


def _online(buffers: Mapping[str, Any], n: int, depth: int, signal: str) -> Arrays:
    old = _read(buffers, sums=(3, n), origin=(n,), last=(n,), recent=(depth, n), steps=())
    blank = {"change_sums": (3, n), "level_sums": (3, n), "earlier_spread": (2, n)}
    sums = {"level_sums" if signal == "levels" else "change_sums": old.pop("sums")}
    return {name: np.zeros(shape) for name, shape in blank.items()} | sums | old


def _solver(buffers: Mapping[str, Any], n: int, lags: int, signal: str) -> Arrays:
    context = lags + (signal != "levels")
    width = (context + (signal != "changes")) * n
    recent = context + BLOCK, n
    old = _read(buffers, sums=(4, width, width), origin=(n,), recent=recent, waiting=())
    if not 0 <= old["waiting"] <= BLOCK:
        raise _damaged("waiting", f"must lie between 0 and {BLOCK}")
    rows, clock = np.full((context + CAPACITY, n), np.nan), np.zeros(context + CAPACITY + 1)
    for row in range(context + int(old["waiting"])):
        rows[row] = old["recent"][row]
        clock[row + 1] = 0 if np.isnan(rows[row]).all() else clock[row] + 1  # a trial ended there
    state = {"rows": rows, "clock": clock, "held": old["waiting"]}
    depths = {"plain": lags} | ({"extended": lags + 1} if signal == "both" else {})
    for name, depth in depths.items():
        moments = _moments(old["sums"], old["origin"], depth, signal == "changes")
        state |= {f"{name}_{part}": values for part, values in moments.items()}
    return state


def _moments(sums: np.ndarray, origin: np.ndarray, depth: int, changes: bool) -> Arrays:
    """Return the moments, as of one trial, of the rows in ``sums``.

    ``sums`` holds Σ 1, Σ a, Σ a² and Σ ab for each pair of terms, over the rows that had both. The
    terms were Δx(t), then x(t − 1) − ``origin`` unless the signal was changes, then Δx(t − 1), ....
    """
    n, counts, rows = len(origin), sums[0], sums[0].max()
    width = (depth + 1) * n + 1
    scatter, open_mean = np.zeros((width, width)), np.full(width, np.nan)
    if rows:
        mean, square, product = sums[1:] * _reciprocal(counts)
        deviation = np.sqrt((square - mean**2).clip(min=0))
        correlation = (product - mean * mean.T) * _reciprocal(deviation * deviation.T)
        values, vectors = np.linalg.eigh(correlation)  # pairs from different rows may not agree
        root = deviation.diagonal()[:, None] * vectors * np.sqrt(values.clip(max(-values[0], 0)))

        in_terms = np.eye(depth + 1, len(counts) // n)
        if not changes:  # x(t) = Δx(t) + x(t − 1), and x(t − k − 1) = x(t − k) − Δx(t − k)
            in_terms[:, 1], in_terms[2:, 2:] = 1, -np.tri(depth - 1, len(in_terms.T) - 2)
        convert = np.kron(in_terms, np.eye(n))
        scatter[:-1, :-1] = rows * (convert @ root) @ (convert @ root).T
        open_mean[:-1] = convert @ mean.diagonal() + np.tile(origin * (not changes), depth + 1)
    return {
        "scatter": scatter,
        "imputed": np.zeros_like(scatter),
        "pairs": counts[:n, n : 2 * n].copy(),
        "closed": np.zeros(TRIAL_COUNTS),
        "open_length": np.array(rows),
        "open_mean": open_mean,
    }


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)


def _read(buffers: Mapping[str, Any], **shapes: tuple[int, ...]) -> Arrays:
    """Return copies of the values in buffers of these shapes."""
    arrays = {}
    for name, shape in shapes.items():
        bits = buffers.get(name)
        if not isinstance(bits, Tensor) or (bits.shape, bits.dtype) != (shape, torch.int64):
            raise _damaged(name, f"must be an int64 tensor of shape {shape}")
        arrays[name] = values = bits.cpu().numpy().copy().view(np.float64)
        if np.isinf(values).any() or (name == "sums" and np.isnan(values).any()):
            raise _damaged(name, "holds impossible values")
    return arrays


def _damaged(name: str, flaw: str) -> ValueError:
    return ValueError(f"the stored causal map is damaged: its learner.{name} {flaw}")
