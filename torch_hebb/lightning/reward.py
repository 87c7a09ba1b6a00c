"""Learning from right or wrong, under a Trainer."""

import math
import warnings
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count
from torch_hebb.data.augmentation import Augmentation
from torch_hebb.learning.credit import CreditScheme

from .averaging import averagers
from .base import Interval, Network, PlasticModule, Scheduler, as_module
from .cache import CHUNK
from .pictures import Confusion, draw_filters
from .stages import Stages, needs_reward

Credit = Callable[[nn.Sequential], nn.Module]


class RewardLearner(PlasticModule):
    """Trains a network of plastic layers on ``(input, target)`` batches from reward alone.

    The network answers once for each sample, and is told only what :meth:`reward` makes of that
    answer. It logs ``val_accuracy`` and ``test_accuracy``: the mean reward on those sets.
    TensorBoard also gets the filters of convolutions, and confusion matrices. A network whose rules
    are all unsupervised needs no targets.

    Args:
        network: Any module with plastic layers, or named modules to run one after another.
        credit: Wraps the network so that its hidden layers learn from the reward: ``th.Feedback``,
            ``th.Perturbation``, or a partial of one. A network may also come wrapped already.
        teacher: Whether the target stands in for the network's guess and is always rewarded. This
            is supervised learning, for comparison, and needs a wrapper.
        stages: By default, all layers learn together. ``{"pool": 0.5}`` lets the modules up to
            and including ``pool`` learn alone for half an epoch, and then freezes them. Several
            entries follow one another, and what is left learns last. Only that last stage is
            rewarded, so the others need unsupervised rules.
        cache_mb: The output of frozen stages is computed once a sample, and kept up to this size.
            Set it to 0 if your own loader never repeats a sample, as with random augmentation.
        update_size: Cut each batch into pieces of this many samples, and update after each. A
            Trainer step costs about a millisecond, so this is the fast way to small batches.
        anneal: Whether the rates fall linearly to zero over the run, in place of a scheduler.
        scheduler: Makes a torch scheduler for the optimizer, whose ``lr`` multiplies every rate.
        scheduler_interval: Whether the scheduler advances at each epoch or at each step.

    Attributes:
        classes: Names for the outputs, to label the confusion matrix; or None.
    """

    def __init__(
        self,
        network: Network,
        *,
        credit: Credit | None = None,
        teacher: bool = False,
        stages: dict[str, float] | None = None,
        cache_mb: float = 1024,
        update_size: int | None = None,
        anneal: bool = False,
        scheduler: Scheduler | None = None,
        scheduler_interval: Interval = "epoch",
    ) -> None:
        if credit is not None:
            refuse_stages_with_credit(stages)
            network = credit(cast(nn.Sequential, as_module(network)))
        super().__init__(
            network, anneal=anneal, scheduler=scheduler, scheduler_interval=scheduler_interval
        )
        if teacher:
            _wrapper_in(self.network)
        self.teacher = teacher
        self.update_size = None if update_size is None else check_count("update_size", update_size)
        self._stages = Stages(self.network, stages, cache_mb) if stages else None
        self.classes: list[str] | None = None
        self._confusion: dict[int, Confusion] = {}

    def reward(self, output: Tensor, target: Any) -> Tensor:
        """One reward for each sample. Override it for a task of your own.

        A target is a class index, to be matched by the greatest output, or a whole pattern. It
        is None if the batch has no targets, which only an override can judge.
        """
        if target is None:
            raise ValueError(
                "this batch has no targets, but the network learns from reward; load (inputs, "
                "targets), override reward(), or give every layer an unsupervised rule"
            )
        if target.shape == output.shape:
            return (output == target).all(-1)
        if target.shape != output.shape[:-1]:
            raise ValueError(
                f"expected targets of shape {tuple(output.shape[:-1])} for classes, or "
                f"{tuple(output.shape)} for patterns, got {tuple(target.shape)}"
            )
        if target.numel() and not 0 <= target.min() <= target.max() < output.shape[-1]:
            raise ValueError(
                f"the classes run from {target.min()} to {target.max()}, but the network has "
                f"{output.shape[-1]} outputs; give it one for each class, counted from 0"
            )
        return output.argmax(-1) == target

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if (stages := self._stages) is None:
            return
        index = stages.index_at(self.current_epoch, batch_idx, self.trainer.num_training_batches)
        if index != stages.index:
            self.local_optimizer.apply()  # accumulated batches belong to the stage that ends
            if stages.index >= 0:
                draw_filters(self.trainer, self.network)
            stages.enter(index)

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        inputs, targets = self.unpack(batch)
        optimizer, rewards = self.local_optimizer, []
        learning: nn.Module = self
        if (stages := self._stages) is not None:
            inputs, learning = stages.frozen(inputs, keep=self._samples_recur), stages.current
        judged = self._rewarded and self._judges(targets)
        taught = _wrapper_in(self.network) if self.teacher and judged else None
        for index, piece in enumerate(self._pieces(len(inputs))):
            if index:  # the last piece is left to the Trainer's own step
                optimizer.apply()
            output, wanted = learning(inputs[piece]), None if targets is None else targets[piece]
            if judged:
                rewards.append(self.reward(output, wanted))
            if taught is not None:
                taught.teach(cast(Tensor, wanted))
            # Unsupervised rules ignore the reward, and a teacher's answer is always right.
            optimizer.collect(rewards[-1] if judged and taught is None else 1)
        return torch.cat(rewards) if judged else None

    def _judges(self, targets: Tensor | None) -> bool:
        """Whether to ask for a reward: always, unless no target comes and no layer needs one."""
        return targets is not None or needs_reward(self.network)

    @property
    def _samples_recur(self) -> bool:
        transform = getattr(self._datamodule, "transform", None)
        return not (isinstance(transform, Augmentation) and transform.shift)

    @property
    def _rewarded(self) -> bool:
        return self._stages is None or self._stages.in_last

    def _pieces(self, samples: int) -> list[slice]:
        if (size := self.update_size) is None:
            return [slice(None)]
        # Each update is a collective call, so the counts must agree.
        if self.trainer.world_size > 1:
            count = torch.tensor(samples, device=self.device)
            samples = int(self.trainer.strategy.reduce(count, reduce_op="max"))
        return [slice(i * size, (i + 1) * size) for i in range(max(math.ceil(samples / size), 1))]

    def on_train_start(self) -> None:
        self._confusion = {}
        draw_filters(self.trainer, self.network)

    def on_train_end(self) -> None:
        draw_filters(self.trainer, self.network)
        self._draw_confusion()
        if not (self._rewarded or getattr(self.trainer, "fast_dev_run", False)):
            warnings.warn(
                "training ended before its last stage, so nothing has learnt from reward; train "
                "for longer, or shorten the stages",
                stacklevel=2,
            )

    def setup(self, stage: str) -> None:
        if self._stages is not None:  # a run that failed did not reach on_fit_end
            self._stages.leave()
            if stage == "fit":  # an earlier run left its frozen stages in evaluation mode
                self.network.train()

    def on_fit_end(self) -> None:
        if self._stages is not None:
            self._stages.leave()

    def on_validation_start(self) -> None:
        self._confusion = {}

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        inputs, targets = self.unpack(batch)
        if not self._judges(targets):
            return
        output = self._answer(inputs)
        self.log_mean(
            f"{self._evaluated_split}_accuracy", self.reward(output, targets), prog_bar=True
        )
        if targets is not None:
            self._confusion.setdefault(dataloader_idx, Confusion()).add(output, targets)

    def _draw_confusion(self) -> None:
        tag = f"confusion/{self._evaluated_split}"
        for loader, confusion in self._confusion.items():
            suffix = f"/dataloader_idx_{loader}" if len(self._confusion) > 1 else ""
            confusion.draw(self.trainer, tag + suffix, self.classes)

    test_step, on_test_start, on_test_end = validation_step, on_validation_start, _draw_confusion

    def _answer(self, inputs: Tensor) -> Tensor:
        if (stages := self._stages) is None:
            return self(inputs)
        if stages.in_last:  # averaged weights would leave the wrong features in the cache
            return stages.current(stages.frozen(inputs, keep=not averagers(self.trainer)))
        return torch.cat([self(chunk) for chunk in inputs.split(CHUNK)])


def refuse_stages_with_credit(stages: dict[str, float] | None) -> None:
    """Refuse stages in a network that is to be wrapped as a whole."""
    if stages:
        raise ValueError(
            "credit makes all layers learn together, so it cannot go with stages; give "
            "RewardLearner a network whose last module is a th.Feedback around the last stage"
        )


def _wrapper_in(network: nn.Module) -> CreditScheme:
    wrappers = [module for module in network.modules() if isinstance(module, CreditScheme)]
    if len(wrappers) != 1:
        raise ValueError(
            f"a teacher needs one th.Feedback or th.Perturbation to pass the target to, but the "
            f"network has {len(wrappers)}; set credit, or wrap the network"
        )
    return wrappers[0]
