"""A classifier of a table's rows that learns from right or wrong, and fits itself to the table."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.data.labelled.encoder import TableEncoder
from torch_hebb.learning.credit.schemes.feedback import Feedback
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.linear import DilutedLinear

from .base import Interval, Scheduler
from .packing import packed, unpacked
from .reward import Credit, RewardLearner
from .table_data import LabelledTable

TABLE_KEY = "torch_hebb_table"


class TableLearner(RewardLearner):
    """A :class:`RewardLearner` for a :class:`LabelledTable`, from which it takes its sizes.

    The network has hidden layers of ReLU neurons and one output neuron for each class, and every
    layer learns from the reward. Checkpoints and state dicts hold the classes and how the columns
    were prepared, and any table that a trained learner meets is prepared in the same way.

    Args:
        hidden: The number of neurons in each hidden layer.
        dilution: The share of synapses that are absent after the first layer, which gets every
            column.
        credit: Wraps the network: ``th.Feedback``, ``th.Perturbation``, or a partial of one.
        teacher: Whether the label stands in for the guess, for comparison.
        scheduler: Makes a torch scheduler for the optimizer. By default, the learning rates fall
            linearly to zero over the run, if its length is known.
        scheduler_interval: Whether a given scheduler advances at each epoch or at each step.

    Attributes:
        classes: The label of each output neuron, once the learner has met data or a checkpoint.
        encoder: The module that prepares the columns, from then on.
    """

    def __init__(
        self,
        hidden: Sequence[int] = (128,),
        *,
        dilution: float = 0.0,
        credit: Credit = Feedback,
        teacher: bool = False,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        super().__init__(
            nn.Identity(),
            anneal=scheduler is None,
            scheduler=scheduler,
            scheduler_interval=scheduler_interval,
        )
        self.hidden = [check_count("the size of a hidden layer", size) for size in hidden]
        self.dilution = check_number("dilution", dilution, 0, 1)
        self._credit, self.teacher = credit, teacher
        self._seed = int(torch.randint(2**62, ()))
        self.encoder: TableEncoder | None = None

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self._datamodule
        if self.encoder is not None and isinstance(data, LabelledTable):
            data.use(self.encoder)
        elif isinstance(data, LabelledTable) and data.encoder is not None:
            self._build(data.encoder)
        elif self.encoder is None and not isinstance(data, LabelledTable):
            raise TypeError(
                "a TableLearner needs a LabelledTable as its data module; for other data, give "
                "RewardLearner a network"
            )

    def configure_optimizers(self) -> Any:
        if self.encoder is None:  # the table was refused, and no checkpoint has settled it
            self._datamodule.setup()
        return super().configure_optimizers()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if TABLE_KEY not in checkpoint["state_dict"]:
            raise ValueError("expected the checkpoint of a TableLearner, got that of another model")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + TABLE_KEY] = packed(self.encoder and self.encoder.describe())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        stored = state_dict.pop(prefix + TABLE_KEY, None)
        described = None if stored is None else unpacked(stored)
        if described and (self.encoder is None or self.encoder.describe() != described):
            self._build(TableEncoder(**described))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _build(self, encoder: TableEncoder) -> None:
        sizes = pairwise([encoder.width, *self.hidden, len(encoder.classes)])
        layers: OrderedDict[str, nn.Module] = OrderedDict()
        with torch.inference_mode(False):  # a test may come first, and a fit after it
            for depth, (inputs, outputs) in enumerate(sizes):
                last = depth == len(self.hidden)
                layers["output" if last else f"hidden{depth + 1}"] = DilutedLinear(
                    inputs,
                    outputs,
                    dilution=self.dilution if depth else 0.0,
                    activation=Choice() if last else nn.ReLU(),
                    seed=self._seed + depth,
                    device=self.device,
                    dtype=self.anchor.dtype,
                )
            self.network = self._credit(nn.Sequential(layers)).train(self.training)
        self.encoder, self.classes = encoder, encoder.classes
