"""An image classifier that learns from right or wrong, and fits its output layer to the data."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb._stored.images import scale_of_run
from torch_hebb.data.deep_images import ValueRange, check_range
from torch_hebb.nn.activations import Choice, KWinners
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.base import Rule
from torch_hebb.rules.energy_saving import EnergySaving

from .base import Interval, Scheduler
from .cache import CHUNK
from .image_data import ImageFolder
from .packing import packed, unpacked
from .reward import Credit, RewardLearner, refuse_stages_with_credit

IMAGES_KEY = "torch_hebb_images"


class ImageLearner(RewardLearner):
    """A :class:`RewardLearner` for images: your feature modules, then one neuron for each class.

    The output layer is a :class:`DilutedLinear` that takes its size from the data module. With
    ``credit``, it samples its guess by a :class:`Choice`, and every layer learns from the reward.
    Without, its one winner is the guess; it then starts from zero weights, and measures its
    ``active_inputs`` on the first batch that it learns from. Checkpoints and state dicts hold the
    names of the classes and the shape of an image, so they load into a learner that has met no
    data.

    Args:
        features: Named modules to run one after another. Their output is flattened.
        credit: Wraps the features and the output layer, once that exists: ``th.Feedback``,
            ``th.Perturbation``, or a partial of one.
        teacher: Whether the label stands in for the guess, for comparison. It needs ``credit``.
        stages: The modules that learn first and are then frozen, as in :class:`RewardLearner`.
        hebbian: The output layer's reward rule without ``credit``; by default
            ``EnergySaving(0.4, rectify=True)``.
        anti_hebbian: Its punishment rule; by default ``AntiHebbian(0.6)``.
        dilution: The share of the output layer's synapses that are absent.
        cache_mb: How much of the frozen stages' output to keep, in megabytes.
        update_size: Cut each batch into pieces of this many samples, and update after each.
        scheduler: Makes a torch scheduler for the optimizer. By default, the learning rates fall
            linearly to zero over the run, if its length is known.
        scheduler_interval: Whether a given scheduler advances at each epoch or at each step.

    Attributes:
        classes: The name of each output neuron, once the learner has met data or a checkpoint.
        image_shape: The ``(channels, height, width)`` of an image.
        value_range: The raw values that were black and white, if it learnt from files of more than
            8 bits a channel; otherwise None.
    """

    def __init__(
        self,
        features: dict[str, nn.Module],
        *,
        credit: Credit | None = None,
        teacher: bool = False,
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
        if credit is None and teacher:
            raise ValueError(
                "a teacher needs a wrapper to pass the label to; set credit=th.Feedback"
            )
        if credit is not None:
            refuse_stages_with_credit(stages)
            if hebbian or anti_hebbian:
                raise ValueError(
                    "with credit, the output layer takes the wrapper's rule; pass that to the "
                    "wrapper as `rule`, and leave out hebbian and anti_hebbian"
                )
        super().__init__(
            {**features, "flatten": nn.Flatten(), "output": nn.Identity()},
            stages=stages,
            cache_mb=cache_mb,
            update_size=update_size,
            anneal=scheduler is None,
            scheduler=scheduler,
            scheduler_interval=scheduler_interval,
        )
        self._credit, self.teacher = credit, teacher
        self.image_shape: list[int] | None = None
        self.value_range: ValueRange | None = None
        self._output: dict[str, Any] = {
            "hebbian": hebbian or EnergySaving(0.4, rectify=True),
            "anti_hebbian": anti_hebbian or AntiHebbian(0.6),
            "dilution": check_number("dilution", dilution, 0, 1),
            "seed": int(torch.randint(2**62, ())),
        }
        self._measured = False

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self._datamodule
        if hasattr(data, "classes") and hasattr(data, "image_shape"):
            if data.classes:
                self._adopt(data.classes, data.image_shape, getattr(data, "value_range", None))
        elif self.classes is None:
            raise TypeError(
                "an ImageLearner needs a data module with `classes` and `image_shape`, such as "
                "ImageFolder; for other data, give RewardLearner a network with its output layer"
            )

    def configure_optimizers(self) -> Any:
        if self.classes is None:  # the folder was refused, and no checkpoint has settled it
            self._datamodule.setup()
        return super().configure_optimizers()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        if self._credit is None and self._rewarded and not self._measured:
            self._measure_activity(self.unpack(batch)[0])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[IMAGES_KEY] = self._about()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if (about := checkpoint.get(IMAGES_KEY)) is None:
            raise ValueError(
                "expected the checkpoint of an ImageLearner, got that of another model"
            )
        data = self._datamodule
        if isinstance(data, ImageFolder) and (scale := scale_of_run(about, data.value_range)):
            self.value_range = None  # it was only the folder's guess, which the run's replaces
            data.rescale(scale)
        self._restore(about)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + IMAGES_KEY] = packed(self._about())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (about := state_dict.pop(prefix + IMAGES_KEY, None)) is not None:
            self._restore(unpacked(about))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _about(self) -> dict[str, Any]:
        return {
            "classes": self.classes,
            "shape": self.image_shape,
            "value_range": self.value_range,
            "measured": self._measured,
        }

    def _restore(self, about: dict[str, Any]) -> None:
        if about["classes"] is None:
            return
        self._adopt(about["classes"], about["shape"], about.get("value_range"))
        self._measured = about["measured"]
        if scale_of_run(about, self.value_range) not in (None, self.value_range):
            raise ValueError(
                "this checkpoint learnt from 16-bit images on the scale of 0 to 65535, but the "
                f"data is read with value_range={self.value_range}; pass value_range=(0, 65535)"
            )

    def _adopt(
        self, classes: Sequence[str], shape: Sequence[int], scale: ValueRange | None
    ) -> None:
        """Build the output layer, or check that the one already there has the same meaning."""
        classes, shape, scale = list(classes), list(shape), check_range(scale)
        if scale and self.value_range and scale != self.value_range:
            raise ValueError(
                f"the data and the network disagree: one scales images by {self.value_range}, the "
                f"other by {scale}; give the data module the value_range that was trained on"
            )
        if self.classes is None:
            self._build_output(len(classes), shape)
        elif (classes, shape) != (self.classes, self.image_shape):
            raise ValueError(
                f"the data and the network disagree: one has the classes {self.classes} and "
                f"images of shape {self.image_shape}, the other {classes} and {shape}; use the "
                "data that it was trained on, or start a new run"
            )
        self.classes, self.image_shape, self.value_range = classes, shape, scale or self.value_range

    def _build_output(self, classes: int, shape: list[int]) -> None:
        width = self._features(self.anchor.new_zeros(1, *shape)).shape[1]
        options = {**self._output, "device": self.device, "dtype": self.anchor.dtype}
        if self._credit is None:
            layer = DilutedLinear(width, classes, activation=KWinners(1), **options)
            layer.weight.zero_()
            self.network.output = layer.train(self.training)
        else:
            del options["hebbian"], options["anti_hebbian"]
            layer = DilutedLinear(width, classes, activation=Choice(), **options)
            self.network.output = layer.train(self.training)
            self.network = self._credit(cast(nn.Sequential, self.network))

    def _measure_activity(self, images: Tensor) -> None:
        """Scale the rates to the features, so that one rate serves any width and any images."""
        power = self._features(images).square().sum()
        totals = torch.stack([power, power.new_tensor(len(images))])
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
