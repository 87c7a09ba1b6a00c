"""A trial of a recurrent layer with its learning, against autograd through time.

The peer is the same cell with plain SGD, written in two ways: as its equation reads, and tuned,
with its input projected once and three operations a step.
"""

import pickle
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle

import torch
from torch import Tensor, nn

import torch_hebb as th
from experiments.benchmarks import Ratio, race
from experiments.recurrent._networks import Backprop, build
from torch_hebb.data.tasks import MatchToSample, Trials

TASK = MatchToSample(delay=0.5)  # 130 steps


def run(quick: bool) -> Iterator[Ratio | str]:
    seconds = 0.0 if quick else 1.5
    torch.manual_seed(0)
    for batch in 1, 16:
        network, trials = build(TASK), TASK.sample(batch, seed=0)
        peers = [_autograd(kind(network), trials) for kind in (_Literal, Backprop)]
        ours = _trial(th.Feedback(network), trials.inputs)
        fast, *others = race(ours, *peers, th.use_compiled(False)(ours), seconds=seconds)
        names = "autograd, as the equation reads", "autograd, tuned", "the plain path"
        for name, other in zip(names, others, strict=True):
            yield Ratio(f"100 neurons, 130 steps, batch {batch}", name, fast, other)

    for batch in 1, 16:
        hidden = th.DilutedLinear(20, 50, activation=nn.ReLU())
        model = th.Feedback(nn.Sequential(hidden, th.DilutedLinear(50, 5, activation=th.Choice())))
        step = _trial(model, torch.rand(batch, 20))
        times = race(step, th.use_compiled(False)(step), seconds=seconds / 3)
        yield Ratio(f"no recurrence: 20-50-5, batch {batch}", "the plain path", *times)

    neurons, steps = (100, 10) if quick else (2000, 130)
    yield _growth("synapses", (neurons, steps), (10 * neurons, steps), seconds)
    yield _growth("steps", (neurons, steps), (neurons, 10 * steps), seconds)
    yield _stepping(steps)


class _Literal(Backprop):
    def forward(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        recurrent, into = (self.recurrent * self.masks[1]).T, self.input.T
        x = r = inputs.new_zeros(len(inputs), len(self.leak))
        for u in inputs.unbind(1):
            x = x + self.leak * (r @ recurrent + u @ into + self.bias - x)
            r = x.tanh()
        return nn.functional.linear(r, self.output, self.output_bias)


def _autograd(peer: Backprop, trials: Trials) -> Callable[[], None]:
    return partial(peer.learn, trials, torch.optim.SGD(peer.parameters(), lr=1e-3))


def _trial(model: nn.Module, inputs: Tensor) -> Callable[[], None]:
    """The reward alternates, so that the prediction error never vanishes."""
    rewards = cycle([torch.zeros(len(inputs)), torch.ones(len(inputs))])

    def trial() -> None:
        model(inputs)
        th.reinforce(model, next(rewards))

    trial()  # the first update takes the plain path, so only the next one compiles
    return trial


def _sparse(neurons: int, **options: bool) -> nn.Module:
    """Return a network with 50 recurrent synapses a neuron."""
    rnn = th.DilutedRNN(2, neurons, dilution=1 - 50 / neurons, sparse=True, **options)  # type: ignore[arg-type]
    output = th.DilutedLinear(neurons, 2, activation=th.Choice())
    return th.Feedback(nn.Sequential(rnn, th.LastStep(), output))


def _growth(what: str, small: tuple[int, int], large: tuple[int, int], seconds: float) -> str:
    trials = [_trial(_sparse(n), torch.rand(1, steps, 2)) for n, steps in (small, large)]
    short, long = race(*trials, seconds=seconds)
    less, more = map(_peak_bytes, trials)
    return (
        f"10x the {what} ({50 * small[0]:,} synapses, {small[1]} steps): time x{long / short:.1f} "
        f"from {1e3 * short:.0f} ms, peak memory x{more / less:.1f} from {less / 1e6:.1f} MB"
    )


def _peak_bytes(call: Callable[[], None]) -> int:
    """Return the most that the tensors made during a call hold at one time."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    return int(torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max())


def _stepping(steps: int) -> str:
    model, sizes = _sparse(100, stateful=True), []
    for count in steps, 9 * steps:
        for x in torch.rand(count, 1, 1, 2):
            model(x.clone())
        th.reinforce(model, 1)
        sizes.append(len(pickle.dumps(model)))
    return f"10x the steps, one at a time: all that the network holds x{sizes[1] / sizes[0]:.2f}"
