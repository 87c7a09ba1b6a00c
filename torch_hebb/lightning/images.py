"""An image classifier that learns from right or wrong, and fits its output layer to the data."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torch_hebb._checks import check_number
from torch_hebb.nn.activations import KWinners
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.base import Rule
from torch_hebb.rules.energy_saving import EnergySaving

from .base import Interval, Scheduler
from .cache import CHUNK
from .reward import RewardLearner

IMAGES_KEY = "torch_hebb_images"


class ImageLearner(RewardLearner):
    """A :class:`RewardLearner` for images: your feature modules, then one neuron for each class.

    The output layer is a :class:`DilutedLinear` whose one winner is the guess. It takes its size
    from the data module, starts from zero weights, and measures its ``active_inputs`` on the first
    batch that it learns from. Checkpoints hold the names of the classes and the shape of an image.

    Args:
        features: Named modules to run one after another. Their output is flattened.
        stages: As in :class:`RewardLearner`, like ``cache_mb`` and ``update_size``.
        hebbian: The output layer's reward rule; by default ``EnergySaving(0.4, rectify=True)``.
        anti_hebbian: Its punishment rule; by default ``AntiHebbian(0.6)``.
        dilution: The share of its synapses that are absent.
        scheduler: By default, the rates fall linearly to zero over the run.
        scheduler_interval: Whether a given scheduler advances at each epoch or at each step.

    Attributes:
        classes: The name of each output neuron, once the learner has met data or a checkpoint.
        image_shape: ``(channels, height, width)``.
    """

    def __init__(
        self,
        features: dict[str, nn.Module],
        *,
        stages: dict[str, float] | None = None,
        hebbian: Rule | None = None,
        anti_hebbian: Rule | None = None,
        dilution: float = 0.0,
        cache_mb: float = 1024,
        update_size: int | None = None,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        if taken := {"flatten", "output"} & set(features):
            raise ValueError(f"the names {sorted(taken)} belong to the output layer; choose others")
        super().__init__(
            {**features, "flatten": nn.Flatten(), "output": nn.Identity()},
            stages=stages,
            cache_mb=cache_mb,
            update_size=update_size,
            scheduler=scheduler or self._falling,
            scheduler_interval=scheduler_interval if scheduler else "step",
        )
        self.image_shape: list[int] | None = None
        self._output: dict[str, Any] = {
            "hebbian": hebbian or EnergySaving(0.4, rectify=True),
            "anti_hebbian": anti_hebbian or AntiHebbian(0.6),
            "dilution": check_number("dilution", dilution, 0, 1),
            "seed": int(torch.randint(2**62, ())),
        }
        self._measured = False

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if hasattr(data, "classes") and hasattr(data, "image_shape"):
            self._fit_output(data.classes, data.image_shape)
        elif self.classes is None:
            raise TypeError(
                "an ImageLearner needs a data module with `classes` and `image_shape`, such as "
                "ImageFolder; for other data, give RewardLearner a network with its output layer"
            )

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self._rewarded and not self._measured:
            self._measure_activity(batch[0])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        about = {"classes": self.classes, "shape": self.image_shape, "measured": self._measured}
        checkpoint[IMAGES_KEY] = about

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if (about := checkpoint.get(IMAGES_KEY)) is None:
            raise ValueError(
                "expected the checkpoint of an ImageLearner, got that of another model"
            )
        self._fit_output(about["classes"], about["shape"])
        self._measured = about["measured"]

    def _fit_output(self, classes: Sequence[str], shape: Sequence[int]) -> None:
        """Build the output layer, or check that the one already there has the same meaning."""
        classes, shape = list(classes), list(shape)
        if self.classes is not None:
            if (classes, shape) != (self.classes, self.image_shape):
                raise ValueError(
                    f"the data and the network disagree: one has the classes {self.classes} and "
                    f"images of shape {self.image_shape}, the other {classes} and {shape}; use the "
                    "data that it was trained on, or start a new run"
                )
            return
        features = self._features(self.anchor.new_zeros(1, *shape))
        self.network.output = layer = DilutedLinear(
            features.shape[1],
            len(classes),
            activation=KWinners(1),
            device=self.device,
            dtype=self.anchor.dtype,
            **self._output,
        ).train(self.training)
        layer.weight.zero_()
        self.classes, self.image_shape = classes, shape

    def _measure_activity(self, images: Tensor) -> None:
        """Scale the rates to the features, so that one rate serves any width and any images."""
        totals = torch.tensor([self._features(images).square().sum(), len(images)]).to(
            images.device
        )
        power, samples = self.trainer.strategy.reduce(totals, reduce_op="sum")
        if power > 0:
            expected = power / samples * (1 - self._output["dilution"])
            self.network.get_buffer("output.active_inputs").fill_(expected)
            self._measured = True

    @torch.no_grad()
    def _features(self, images: Tensor) -> Tensor:
        """What the output layer would receive. No module remembers the pass."""
        modules = cast(nn.Sequential, self.network)[:-1]
        modes = {module: module.training for module in modules.modules()}
        try:
            return torch.cat([modules.eval()(chunk) for chunk in images.split(CHUNK)]).float()
        finally:
            for module, training in modes.items():
                module.train(training)

    def _falling(self, optimizer: Optimizer) -> LambdaLR:
        steps = self.trainer.estimated_stepping_batches
        return LambdaLR(optimizer, lambda step: max(1 - step / steps, 0) if steps > 0 else 1)


ImageLearning = ImageLearner  # the name that torch_hebb.cli.predict imports
