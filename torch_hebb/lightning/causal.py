"""A causal map that watches a series go by under a Trainer."""

import html
import re
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics.functional.classification import binary_auroc

from torch_hebb._checks import check_count
from torch_hebb.causal import CausalMap
from torch_hebb.causal.learner import Signal
from torch_hebb.data.systems import autoregression
from torch_hebb.data.tables import read_series
from torch_hebb.rules.differential import TemporalRule
from torch_hebb.theory.kosko import kinetic_energy, potential_energy

from .base import PlasticModule
from .batches import Batches, loaders_in
from .framework import LightningDataModule
from .monitor import summary_writer

MOST_CURVES = 90
"""Up to so many links each get a curve in TensorBoard; a larger map gets only the summaries."""


class CausalLearner(PlasticModule):
    """Feeds ``(time, nodes)`` chunks, in order, to a :class:`CausalMap`. Each epoch is a trial.

    TensorBoard gets the edges and the energies after each chunk, and a picture and a list of the
    links at the end. The energies are Kosko's eqs. 4 and 5, averaged over the standardized chunk.
    If the data module has ``names`` they label the nodes, and if it has a ``graph`` the test logs
    ``test_auroc`` against it.

    Args:
        network: The map. By default one is made to fit the data, with the other arguments.
        rule: The local rule of the map, or None to solve a vector autoregression.
        signal: Whether the map learns from the "levels", the "changes" or "both".
        lags: The number of lags that the map learns.
    """

    sequential = True

    def __init__(
        self,
        network: CausalMap | None = None,
        *,
        rule: TemporalRule | None = None,
        signal: Signal | None = None,
        lags: int = 1,
    ) -> None:
        if network is not None and (rule, signal, lags) != (None, None, 1):
            raise ValueError("give either a network or its rule, signal and lags, not both")
        super().__init__(nn.Identity() if network is None else network)
        self._options: dict[str, Any] = {"rule": rule, "signal": signal, "lags": lags}
        CausalMap(1, **self._options)  # refuse bad arguments now, and not at the first batch

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if isinstance(self._datamodule, TimeSeries):
            self._options["missing"] = False  # its reader has dealt with markers

    def _sized(self, num_nodes: int) -> CausalMap:
        if not isinstance(self.network, CausalMap):
            with torch.inference_mode(False):  # a test may come first, and a fit after it
                self.network = CausalMap(num_nodes, device=self.device, **self._options)
        return self.network

    def configure_optimizers(self) -> Any:
        # The map learns as it observes. This one moves nothing, but lets the Trainer count steps.
        return torch.optim.SGD([self.anchor], lr=0.0)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (weight := state_dict.get(f"{prefix}network.weight")) is not None:
            self._sized(len(weight))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def training_step(self, batch: Tensor | tuple[Tensor], batch_idx: int) -> None:
        if loaders_in(self.trainer.train_dataloader):
            raise ValueError(
                "a causal map learns from one stream in its order, but there are several training "
                "loaders; fit on one after the other, which makes each a trial"
            )
        chunk = self.unpack(batch, targets=False)[0]
        causal = self._sized(chunk.shape[-1])
        starts = self._trial_starts(batch_idx, len(chunk))
        for number, rows in enumerate(chunk.tensor_split(starts)):
            if number:
                causal.new_trial()
            causal.observe(rows)
        if self.logger is not None:
            self.log_dict(self._summary(causal) | _energies(causal, chunk, "energy/"))
            if self.global_step % getattr(self.trainer, "log_every_n_steps", 1) == 0:
                # Straight to the logger, or each would be a metric of the run.
                self.logger.log_metrics(self._edges(causal), self.global_step)

    def _trial_starts(self, batch_idx: int, length: int) -> list[int]:
        """Return the rows of a chunk at which an epoch or a subject begins."""
        if not isinstance(data := self._datamodule, TimeSeries):
            return [] if batch_idx else [0]
        first = batch_idx * data.chunk_size
        return [row - first for row in data.trial_starts if first <= row < first + length]

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return what the map's own dynamics make of each row in one step."""
        chunk = self.unpack(batch, targets=False)[0]
        causal = self._sized(chunk.shape[-1])
        return causal(chunk.to(causal.weight.dtype).to(self.device))

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        chunk = self.unpack(batch, targets=False)[0]
        causal = self._sized(chunk.shape[-1])
        metrics = _energies(causal, chunk, "test_energy_")
        if (graph := getattr(self._datamodule, "graph", None)) is not None:
            metrics["test_auroc"] = _auroc(causal.weight, graph)
        self.log_dict(metrics, batch_size=len(chunk))

    def on_train_end(self) -> None:
        if (writer := summary_writer(self.trainer)) and isinstance(self.network, CausalMap):
            from torch_hebb.plots.causal import causal_figure

            names = self._names(self.network)
            cells = [_as_markdown(name) for name in names]
            rows = [
                f"| {cells[link.cause]} | {cells[link.effect]} | {link.lag} | {link.weight:+.3g} |"
                for link in self.network.links(MOST_CURVES)
            ]
            table = "\n".join(["| cause | effect | lag | weight |", "|---|---|---|---|", *rows])
            writer.add_text("map/links", table, self.global_step)
            figure = causal_figure(self.network.weight, names)
            writer.add_figure("map/picture", figure, self.global_step)

    def _names(self, causal: CausalMap) -> list[str]:
        names = getattr(self._datamodule, "names", None)
        return names or [f"x{node + 1}" for node in range(causal.num_nodes)]

    def _summary(self, causal: CausalMap) -> dict[str, Tensor]:
        weight = causal.weight
        summary = {"map/strongest_edge": weight.abs().max(), "map/norm": weight.norm()}
        if (graph := getattr(self._datamodule, "graph", None)) is not None:
            summary["map/auroc"] = _auroc(weight, graph)
        return summary

    def _edges(self, causal: CausalMap) -> dict[str, float]:
        if causal.mask.sum() > MOST_CURVES:
            return {}
        weight, names = causal.weight.tolist(), self._names(causal)
        return {
            f"edges/{names[cause]} to {names[effect]}": weight[effect][cause]
            for effect, cause in causal.mask.nonzero().tolist()
        }


def _as_markdown(text: str) -> str:
    """Return what Markdown shows as ``text``, also within a table."""
    escaped = re.sub(r"[\\`*_\[\]|!]", r"\\\g<0>", " ".join(text.split()))
    return html.escape(escaped, quote=False)


def _energies(causal: CausalMap, chunk: Tensor, prefix: str) -> dict[str, Tensor]:
    def standardized(values: Tensor) -> Tensor:
        scaled = values / values.square().nanmean(0).sqrt()
        return scaled.nan_to_num(0).to(causal.weight.dtype).to(causal.weight.device)

    if len(chunk) < 2:
        return {}
    chunk = chunk.cpu().double()
    levels, changes = standardized(chunk - chunk.nanmean(0)), standardized(chunk.diff(dim=0))
    return {
        f"{prefix}potential": potential_energy(causal.weight, levels).mean(),
        f"{prefix}kinetic": kinetic_energy(causal.weight, changes).mean(),
    }


def _auroc(weight: Tensor, graph: Tensor) -> Tensor:
    """Return how well the size of the weights ranks the true links above the others."""
    between = ~torch.eye(len(graph), dtype=torch.bool)
    sizes = weight.abs().cpu()[between]
    return binary_auroc(sizes / sizes.max().clamp(min=1), graph[between])


class TimeSeries(LightningDataModule):
    """A time series in chunks, in order: from a file, or simulated with a known graph.

    Args:
        path: A table for :func:`torch_hebb.data.read_series`. Without one, the series is an
            autoregression of 6 nodes and 2,000 steps.
        chunk_size: The number of rows in each step of the Trainer.
        options: Further arguments of the reader, such as ``by`` and ``decimal``, or without a path
            those of :func:`torch_hebb.data.autoregression`.
    """

    def __init__(
        self, path: str | None = None, chunk_size: int = 100, options: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.path, self.options = path, options or {}
        self.chunk_size = check_count("chunk_size", chunk_size)
        self.series: Tensor | None = None
        self.names: list[str] | None = None
        self.graph: Tensor | None = None
        self.trial_starts = [0]

    def setup(self, stage: str | None = None) -> None:
        if self.series is not None:
            return
        if self.path is None:
            settings = {"num_nodes": 6, "steps": 2000} | self.options
            self.series, self.graph = autoregression(**settings)
        else:
            table = read_series(self.path, **self.options)
            trials, self.names = table.trials(), table.names
            self.series = torch.from_numpy(np.concatenate(trials))
            self.trial_starts = [0, *accumulate(map(len, trials[:-1]))]

    def train_dataloader(self) -> Batches:
        assert self.series is not None, "setup() comes first"
        return Batches([self.series], self.chunk_size, self.trainer)

    def test_dataloader(self) -> Batches:
        assert self.series is not None, "setup() comes first"
        return Batches([self.series], len(self.series), self.trainer)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Leave the series on the CPU, where the map reads it: the device may have no float64."""
        return batch
