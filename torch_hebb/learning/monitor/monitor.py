"""When the monitor writes."""

import time
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count
from torch_hebb.circuits import Circuit
from torch_hebb.learning.monitor import charts, neurons
from torch_hebb.learning.monitor.circuits import CircuitWatch
from torch_hebb.learning.monitor.diagnosis import Diagnosis
from torch_hebb.learning.monitor.health import Health
from torch_hebb.learning.monitor.passes import Passes
from torch_hebb.learning.monitor.watch import Watch
from torch_hebb.learning.monitor.writing import write_curves, write_histogram
from torch_hebb.plasticity.signals import Modulator, Reward, Signal, check_signal

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

DETAIL_STEPS = 1000
"""Every entry of the first so many steps has histograms and wiring; later, one in so many steps."""

PICTURE_SPACING, PICTURE_SECONDS = 8, 300
"""Pictures cost more than curves, so an entry gets them only if the run has become so many times
as long since the last ones, or if they are so old."""

FREE_SECONDS, PICTURE_SHARE = 1.0, 0.005
"""They also wait until the last ones have cost only this share of the time. A short interval asks
for detail, so this many seconds, divided by the interval, do not count."""


class _Drawing(NamedTuple):
    step: int
    ended: float
    seconds: float


class Monitor:
    """Writes the reward rate, and the activity, stability, weights and steps of each layer.

    TensorBoard's Custom Scalars page gets the charts that mean something for each layer. Its Images
    page gets the activity, the weight matrix, the spectrum of recurrent weights, and the histogram
    of the stabilities: those of a memory's stored patterns, or of a layer's earlier answers.

    It changes nothing in the model. It warns once for each layer that falls silent or saturates. If
    the reward stays at chance, it says so once, with the likely cause.

    Args:
        model: Any module that holds plastic layers.
        writer: Where to write.
        every: Write at the first step, and then at every so many.
        start: The number of steps already taken, when a run is resumed.
        scores: Regular expressions for the tags of curves that you write yourself, such as an
            accuracy, and that the first chart is to show beside the reward.

    Example:
        >>> import tempfile, torch_hebb as th
        >>> from torch.utils.tensorboard import SummaryWriter
        >>> model = th.DilutedLinear(8, 3, activation=th.KWinners(1))
        >>> with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        ...     monitor = Monitor(model, writer)
        ...     reward = model(torch.rand(4, 8)).argmax(1) == 0
        ...     th.reinforce(model, reward)
        ...     monitor.step(reward)
        ...     monitor.write()
    """

    def __init__(
        self,
        model: nn.Module,
        writer: "SummaryWriter",
        *,
        every: int = 100,
        start: int = 0,
        scores: Sequence[str] = (),
    ) -> None:
        self._passes, self._writer = Passes(model), writer
        self._watches: list[Watch | CircuitWatch] = [
            *(Watch(name, self._passes) for name in self._passes.layers),
            *(
                CircuitWatch(k, each)
                for k, each in model.named_modules()
                if isinstance(each, Circuit)
            ),
        ]
        self._diagnosis, self._health = Diagnosis(self._passes), Health(self._passes)
        self._every = check_count("every", every)
        self._start = self._steps = check_count("start", start, least=0)
        self._written: int | None = None
        self._drawn: _Drawing | None = None
        self._sums: dict[str, tuple[float, int]] = {}
        self._reward: Modulator = 0.0
        self._punished = False
        self._scores, self._tags = [scores] if isinstance(scores, str) else scores, set[str]()

    def step(self, reward: Reward | None = None, *, signal: Reward | None = None) -> None:
        """Count one update, after it was applied, and write if that is due.

        Args:
            reward: What :func:`reinforce` was given. Its mean is written as ``reward/rate``.
            signal: What :func:`modulate` was given. Its mean and its mean size are written.
        """
        values = None if signal is None else check_signal(signal)
        if reward is not None:
            self._reward = Signal.of_reward(reward).value
            self._add("reward/rate", self._reward)
        if values is not None:
            self._add("signal/mean", values)
            self._add(
                "signal/size", values.float().abs() if isinstance(values, Tensor) else abs(values)
            )
        self._steps += 1
        if self._steps == self._start + 1 or self._steps % self._every == 0:
            self._write_entry(detailed=self._details_are_due())
            if self._pictures_are_due():
                self._draw()
        else:
            self._health.follow_suspects()
        steps_to_entry = self._every - self._steps % self._every
        self._passes.keep(steps_to_entry)
        if steps_to_entry == 1:
            for watch in self._watches:
                watch.expect_entry()

    def write(self) -> None:
        """Write the curves and pictures now, as at the end of a run, unless this step has them."""
        if self._steps == self._start > 0:  # the run before the resume has written it
            return
        if self._written != self._steps:
            self._write_entry(detailed=True)
        if self._drawn is None or self._drawn.step != self._steps:
            self._draw()

    def _add(self, tag: str, values: Modulator) -> None:
        """Count values toward the mean that is written next under ``tag``."""
        total, count = self._sums.get(tag, (0.0, 0))
        if not isinstance(values, Tensor):
            self._sums[tag] = total + values, count + 1
        elif values.ndim == 1 and 0 < (size := values.numel()) <= 128:  # quicker than torch's sum
            self._sums[tag] = total + sum(values.tolist()), count + size
        elif values.numel():
            self._sums[tag] = total + float(values.sum(dtype=torch.float32)), count + values.numel()

    def _write_entry(self, *, detailed: bool) -> None:
        updates = self._steps - (self._start if self._written is None else self._written)
        _, guesses = self._sums.get("reward/rate", (0.0, 0))
        self._passes.resize()
        scalars = {}
        with torch.no_grad():
            for tag, value in self._entries(detailed):
                if not (isinstance(value, Tensor) and value.ndim):
                    scalars[tag] = float(value)
                elif detailed:
                    write_histogram(self._writer, tag, value, self._steps)
        write_curves(self._writer, scalars, self._steps)
        self._written = self._steps
        if not self._tags.issuperset(scalars):
            self._tags.update(scalars)
            page = charts.layout(self._passes.layers, self._tags, self._scores)
            self._writer.add_custom_scalars(page)
        self._health.check_all()
        if message := self._diagnosis.add(scalars, updates, guesses):
            self._writer.add_text("diagnosis", message, self._steps)
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _entries(self, detailed: bool) -> neurons.Entries:
        means = {tag: total / count for tag, (total, count) in self._sums.items()}
        self._sums, choices = {}, self._passes.choices()
        # Under a signed signal, the reward is only a score, and no punishment rule acts.
        self._punished |= means.get("reward/rate", 1) < 1 and "signal/mean" not in means
        yield from means.items()
        yield from neurons.of_choices(choices)
        reward = torch.as_tensor(self._reward)
        if "reward/rate" in means and len(choices) == 1 and ((reward == 0) | (reward == 1)).all():
            yield "reward/chance", (1 / choices[0].isfinite().sum(1)).mean()
        first = self._written is None
        for watch in self._watches:
            yield from watch.entries(first=first, detailed=detailed, punished=self._punished)

    def _details_are_due(self) -> bool:
        early = self._steps - self._start < DETAIL_STEPS
        return early or self._steps % DETAIL_STEPS < self._every

    def _pictures_are_due(self) -> bool:
        if (last := self._drawn) is None:
            return True
        age = time.monotonic() - last.ended
        longer = self._steps - self._start >= PICTURE_SPACING * (last.step - self._start)
        affordable = last.seconds <= FREE_SECONDS / self._every + PICTURE_SHARE * age
        return affordable and (longer or age > PICTURE_SECONDS)

    def _draw(self) -> None:
        began = time.thread_time()
        with torch.no_grad():
            for watch in self._watches:
                for tag, picture in watch.pictures(first=self._drawn is None):
                    if picture is not None:
                        self._writer.add_image(tag, picture, self._steps, dataformats="HWC")
        self._drawn = _Drawing(self._steps, time.monotonic(), time.thread_time() - began)
