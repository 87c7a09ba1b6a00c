"""Learning input-output relations by trial and error."""

import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb import _files
from torch_hebb._checks import check_count
from torch_hebb.learning.baseline import RewardBaseline
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.learning.learners import plastic_layers
from torch_hebb.learning.reinforce import reinforce
from torch_hebb.nn.activations import firing_level_of
from torch_hebb.synapses.base import full_precision
from torch_hebb.trials.outcome import History, Outcome, progress_bar
from torch_hebb.trials.relations import blind_search_steps, check_relations, knows_all
from torch_hebb.trials.supported import compilable_layers

COMPILED_STEPS, PLAIN_STEPS = 2**16, 2**7
"""The most steps between two updates of the progress bar, when Ctrl-C is noticed too."""

_PROGRESS = ("seed", "steps", "found", "flawless", "finished")


class TrialAndError:
    """Teach a network pairs of patterns by telling it only right or wrong.

    The protocol of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural
    net*, section II B. Each input is presented until the output equals its target, with
    :func:`reinforce` after every answer. Rounds over all pairs follow in random order until one
    has no error. A compiled loop does the work wherever it applies; see :attr:`compiled`.

    Args:
        network: A :class:`LayeredNetwork`, or any module with plastic layers. It learns in place.
        inputs: A tensor of shape ``(pairs, in_features)``.
        targets: A tensor of shape ``(pairs, out_features)``, in the coding of the output layer.
        max_steps: The maximum number of presentations. A run that reaches it is unfinished.
        single_round: Whether to stop once each target has been found, to measure the search alone.
        verify: Whether to go on if the rewards of the last round have undone one of its pairs. The
            paper stops all the same.
        graded: Whether to reward an answer by its overlap with the target; see :meth:`reward`.
        baseline_rate: If given, each reward goes through a :class:`RewardBaseline` with this rate.
        trace_decay: If given, :class:`EligibilityTraces` with this decay carry each reward back.
        delay: The number of distracting inputs, shuffled copies of the real one, between an answer
            and its reward. They do not count as steps.
        seed: The seed for the order of the pairs and for the distractors. By default it is taken
            from the network.

    Attributes:
        steps: The number of presentations so far, M, including those of the last round.
        found: How many times a target has been found.
        finished: Whether the last round is over.

    Example:
        >>> import torch_hebb as th
        >>> network = th.LayeredNetwork([4, 200, 4], active_inputs=1, winners=[5, 1], seed=0)
        >>> inputs, targets = torch.eye(4), torch.eye(4).flip(0)
        >>> TrialAndError(network, inputs, targets).run().finished
        True
        >>> torch.equal(network(inputs), targets)
        True
    """

    def __init__(
        self,
        network: nn.Module,
        inputs: Tensor,
        targets: Tensor,
        *,
        max_steps: int = 1_000_000,
        single_round: bool = False,
        verify: bool = True,
        graded: bool = False,
        baseline_rate: float | None = None,
        trace_decay: float | None = None,
        delay: int = 0,
        seed: int | None = None,
    ) -> None:
        self.network, self._layers = network, plastic_layers(network)
        self.inputs, self.targets = check_relations(network, inputs, targets)
        self.max_steps = check_count("max_steps", max_steps)
        self.single_round, self.graded = bool(single_round), bool(graded)
        self.verify = bool(verify)
        self.baseline = None if baseline_rate is None else RewardBaseline(baseline_rate)
        self.traces = None if trace_decay is None else EligibilityTraces(network, trace_decay)
        self.delay = check_count("delay", delay, least=0)
        if seed is None:
            seed = int(next(iter(self._layers.values())).random_state)
        self.seed = check_count("seed", seed, least=0)
        self.steps, self.found, self.flawless, self.finished = 0, 0, True, False

    def reward(self, output: Tensor, target: Tensor) -> float:
        """Return 1 for the target and 0 for anything else. Override it for a measure of your own.

        If ``graded``, it is the share of the neurons firing in either pattern that fire in both.
        """
        if torch.equal(output, target):
            return 1.0
        firing, wanted = output > 0, target > 0
        return int((firing & wanted).sum()) / int((firing | wanted).sum()) if self.graded else 0.0

    @property
    def compiled(self) -> bool:
        """Whether the next steps would run in the compiled loop.

        It takes 0/1 inputs, no traces, delay or custom reward, and a plain sequence of dense CPU
        ``DilutedLinear`` layers in float32 or float64, with ``Step`` or ``KWinners``,
        ``EnergySaving`` and ``AntiHebbian``, and with no hooks and no other option than noise.
        """
        return (
            self.traces is None
            and self.delay == 0
            and getattr(self.reward, "__func__", None) is TrialAndError.reward
            and self.inputs.ndim == 2
            and torch.equal(self.inputs, self.inputs.square())
            and bool(compilable_layers(self.network))
        )

    @property
    def over(self) -> bool:
        """Whether the run has finished or reached ``max_steps``."""
        return self.finished or self.steps >= self.max_steps

    @property
    def outcome(self) -> Outcome:
        """The outcome of the run so far."""
        rounds = self.found // len(self.inputs)
        a_priori = blind_search_steps(self.network, self.targets)
        return Outcome(self.finished, self.steps, rounds, a_priori)

    def run(self, *, progress: bool = True) -> Outcome:
        """Run to the end. After Ctrl-C, another call continues where this one stopped.

        Args:
            progress: Whether to show a progress bar when the run takes more than a second.
        """
        with progress_bar(self.max_steps, "steps", shown=progress, initial=self.steps) as bar:
            for history in self.stretches():
                bar.update(len(history.rewards))
                rounds, pair = divmod(self.found, len(self.inputs))
                bar.set_postfix_str(f"round {rounds + 1}, pair {pair + 1}", refresh=False)
        return self.outcome

    def advance(self, steps: int) -> History:
        """Take ``steps`` more steps, or fewer if the run ends, and return what happened in each."""
        nothing = torch.empty(0, dtype=torch.float64, device="cpu")
        start = History(dict.fromkeys(self._layers, nothing), nothing)
        return History.joined([start, *self.stretches(check_count("steps", steps))])

    def stretches(self, steps: int | None = None) -> Iterator[History]:
        """Run for ``steps`` steps or to the end, and yield a history about ten times a second."""
        end = self.max_steps if steps is None else min(self.steps + steps, self.max_steps)
        while not self.finished and (left := end - self.steps) > 0:
            history = self._run_some(left)
            if self.finished and self.verify:
                self.finished = knows_all(self.network, self.inputs, self.targets)
            self.finished |= self.single_round and self.found == len(self.inputs)
            yield history

    def _run_some(self, most: int) -> History:
        if self.compiled:
            return self._run_compiled(*self._schedule(), min(most, COMPILED_STEPS))
        with full_precision(self.inputs.device):  # as the compiled loop knows no autocast
            return self._run_plain(*self._schedule(), min(most, PLAIN_STEPS))

    def _schedule(self) -> tuple[np.ndarray, int]:
        """Return the order of the pairs in some whole rounds, and the present place in it."""
        pairs = len(self.inputs)
        orders = np.tile(np.arange(pairs), (1 if self.single_round else 1 + 2048 // pairs, 1))
        block, position = divmod(self.found, orders.size)
        shuffled = orders if block else orders[1:]  # the first round keeps the given order
        np.random.default_rng([self.seed, 0, block]).permuted(shuffled, axis=1, out=shuffled)
        return orders.ravel(), position

    def _run_compiled(self, schedule: np.ndarray, position: int, most: int) -> History:
        from torch_hebb.trials.kernels.protocol import Task, new_progress
        from torch_hebb.trials.packing import PackedNetwork, pack_bits

        baseline = self.baseline
        rate, mean = (0.0, math.nan) if baseline is None else (baseline.rate, float(baseline.mean))
        task = Task(pack_bits(self.inputs), pack_bits(self.targets), schedule, self.graded, rate)
        progress = new_progress(position, self.flawless, mean)
        activity, rewards = PackedNetwork(compilable_layers(self.network)).run(task, progress, most)
        self.steps += len(rewards)
        self.found += int(progress["position"]) - position
        self.flawless, self.finished = bool(progress["flawless"]), bool(progress["finished"])
        if baseline is not None:
            baseline.mean.fill_(progress["baseline"])
        return History(dict(zip(self._layers, activity.T, strict=True)), rewards)

    @torch.no_grad()
    def _run_plain(self, schedule: np.ndarray, position: int, most: int) -> History:
        rewards: list[float] = []
        activity, pairs = [], len(self.inputs)
        while len(rewards) < most and position < len(schedule) and not self.finished:
            pair = int(schedule[position])
            output = self.network(self.inputs[pair : pair + 1])[0]
            activity.append(self._activity())
            rewards.append(self.reward(output, self.targets[pair]))
            self._learn(self.inputs[pair : pair + 1], rewards[-1])
            right = torch.equal(output, self.targets[pair])
            self.steps, self.found, position = self.steps + 1, self.found + right, position + right
            self.flawless &= right
            if right and position % pairs == 0:
                self.finished, self.flawless = self.flawless, True
        columns = torch.tensor(activity, dtype=torch.float64, device="cpu").T
        return History(dict(zip(self._layers, columns, strict=True)), columns.new_tensor(rewards))

    def _activity(self) -> list[float]:
        """Return the fraction of each layer that fired, or NaN for one in ``eval()`` mode."""
        return [
            int((batch.post > firing_level_of(layer.activation)).sum()) / batch.post.numel()
            if layer.training and (batch := layer.last_record) is not None
            else math.nan
            for layer in self._layers.values()
        ]

    def _learn(self, cue: Tensor, reward: float) -> None:
        """Wait out the delay, then hand the reward to the synapses."""
        if self.traces is not None:
            self.traces.reset()
            self.traces.record()
        for step in range(self.delay):
            order = np.random.default_rng([self.seed, 1 + step, self.steps]).permutation(
                cue.numel()
            )
            self.network(cue.flatten()[order].view_as(cue))
            if self.traces is not None:
                self.traces.record()
        relative = reward if self.baseline is None else self.baseline.compare(reward)
        if self.traces is None:
            reinforce(self.network, relative)
        else:
            self.traces.reinforce(relative)

    def state_dict(self) -> dict[str, Any]:
        """Return the run's progress as plain values. Save the network's own state beside it."""
        return {
            **_files.stamp("trial-and-error"),
            **{name: getattr(self, name) for name in _PROGRESS},
            "pairs": self._checksum(),
            "baseline": math.nan if self.baseline is None else float(self.baseline.mean),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume a saved run on the same pairs."""
        _files.check_stamp(state, "trial-and-error", "this state")
        if state.get("pairs") != self._checksum():
            raise ValueError("the saved run was on other pairs; pass the same inputs and targets")
        counts = [state.get(name) for name in ("seed", "steps", "found")]
        flags, mean = [state.get("flawless"), state.get("finished")], state.get("baseline")
        if not (
            all(isinstance(count, int) and count >= 0 for count in counts)
            and all(isinstance(flag, bool) for flag in flags)
            and isinstance(mean, float)
            and not math.isinf(mean)
        ):
            raise ValueError("the saved run is damaged: its counts or flags are missing or invalid")
        for name in _PROGRESS:
            setattr(self, name, state[name])
        if self.baseline is not None:
            self.baseline.mean.fill_(state["baseline"])

    def _checksum(self) -> int:
        pairs = torch.cat([self.inputs.flatten(1), self.targets], 1)
        return zlib.crc32(pairs.cpu().float().numpy().tobytes())
