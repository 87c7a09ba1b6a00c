"""The objects that a release stores as fixtures, built through the public interface alone.

Pickles name the classes of this file, so these must keep their names and their place.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.nn.utils import prune

import torch_hebb as th
from tests.released import earlier
from torch_hebb import lightning, rules
from torch_hebb.data import tasks


def wave(*shape):
    """Return values in (−1, 1) that depend on no random generator."""
    return torch.arange(1.0, 1 + np.prod(shape)).square().mul(0.37).sin().view(shape)


ROWS, TRIALS, IMAGES, SIGNALS = wave(4, 6).abs(), wave(4, 5, 3), wave(4, 2, 5, 5), wave(4, 2, 7)
TOKENS, SPINS, SERIES = (TRIALS[..., 0].abs() * 7).long(), wave(4, 6).sign(), wave(90, 3)
REWARDS = torch.tensor([1.0, 0.0, 0.25, 1.0])
SYNAPSES = (
    "weight",
    "threshold",
    "mask",
    "plastic",
    "cost",
    "excitatory",
    "lower_bound",
    "upper_bound",
)


def reward(x, model):
    model(x)
    th.reinforce(model, REWARDS)


def modulate(x, model):
    model(x)
    th.modulate(model, 0.5)


def hebbian(x, model):
    model(x)
    model.hebbian_update()


def teach(x, model):
    model.teach(wave(*model(x).shape))
    th.reinforce(model, 1)


def observe(x, model):
    model.observe(x)


def reward_late(x, model, traces, optimizer, baseline):
    """Reward the traces of the last call, and then leave new ones."""
    optimizer.collect(baseline.compare(0.25 + 0.5 * float(x.mean().abs())), traces=traces)
    optimizer.step()
    model(x)
    traces.record()
    baseline.compare(0.0)


@dataclasses.dataclass
class Subject:
    """A model with any companions, and how it learns.

    Attributes:
        build: Returns the model, or a tuple that begins with it.
        learn: Takes ``x``, the model and its companions through one step.
        alter: Changes the trained model before it is stored, in a way that its state must carry.
        random: Whether a step draws random numbers, which a later release may draw differently.
    """

    build: Callable
    x: torch.Tensor
    learn: Callable = reward
    alter: Callable = lambda model: None
    random: bool = False

    def parts(self):
        built = self.build()
        return built if isinstance(built, tuple) else (built,)

    def step(self, parts):
        at_rest(parts[0])
        self.learn(self.x, *parts)
        return learnt(parts[0])

    def answer(self, model):
        at_rest(model)
        x = self.x[:2] if isinstance(model, th.CausalMap) else self.x
        output = model.eval()(x)
        model.train()
        return output.detach()


def at_rest(model):
    for module in model.modules():
        if isinstance(module, th.DilutedRNN):
            module.reset_state()


def learnt(model):
    """Return copies of the documented tensors of each layer and norm."""
    found = {}
    for name, module in model.named_modules():
        if isinstance(module, th.PlasticLayer):
            values = {key: getattr(module, key) for key in SYNAPSES}
        elif isinstance(module, th.CausalMap):
            values = {"weight": module.weight_by_lag, "mask": module.mask}
        elif isinstance(module, nn.LayerNorm | nn.BatchNorm2d):
            values = module.state_dict()
        else:
            continue
        for key, value in values.items():
            if isinstance(value, torch.Tensor):
                found[f"{name}.{key}"] = value.detach().to_dense().clone()
    return found


@dataclasses.dataclass(frozen=True)
class Covariance(rules.Rule):
    """A user's rule, which keeps a running mean."""

    rate: float = 0.1

    def factors(self, activity):
        return rules.Factors(activity.post - activity.traces.get("mean", 0.0), activity.pre)

    def next_traces(self, activity):
        return {"mean": 0.5 * activity.traces.get("mean", 0.0) + 0.5 * activity.post.mean(0)}


class Residual(nn.Module):
    """A user's model, with a forward of its own."""

    def __init__(self):
        super().__init__()
        self.first, self.norm = nn.Linear(6, 5), nn.LayerNorm(5)
        self.branch, self.head = nn.Linear(5, 5, bias=False), nn.Linear(5, 2)

    def forward(self, x):
        x = self.first(x)
        return self.head(x + self.branch(self.norm(x)).tanh())


def linear(**options):
    return th.DilutedLinear(6, 4, **{"dilution": 0.3, "activation": th.Tanh(1.0)} | options)


def constrained(**options):
    limits = -0.4 * torch.ones(4, 1), 0.2 + wave(4, 6).abs()
    fixed = {"plastic": wave(4, 6) > -0.7, "cost": 1 + wave(4, 6).abs()}
    return linear(excitatory=0.5, bounds=limits, threshold=0.1, **fixed, **options)


def rnn(**options):
    return th.DilutedRNN(3, 6, dilution=0.3, input_dilution=0.2, dt=0.05, **options)


def stack(last=nn.Identity, **options):
    hidden = th.DilutedLinear(6, 8, dilution=0.4, activation=nn.LeakyReLU(), **options)
    return nn.Sequential(hidden, nn.LayerNorm(8), th.DilutedLinear(8, 3, activation=last()))


def in_time(**options):
    return nn.Sequential(rnn(**options), th.LastStep(), linear(activation=nn.Identity()))


def convnet():
    layers = nn.Conv2d(2, 4, 2, groups=2), nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(2)
    return th.convert(nn.Sequential(*layers, nn.Flatten(), nn.Linear(16, 2)), 0.2, report=False)


def transformer():
    block = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0, batch_first=True)
    return th.convert(nn.Sequential(nn.Embedding(7, 4), block), report=False)


def residual():
    return th.convert(Residual(), dilution=0.3, report=False)


def reservoir():
    output = linear(dilution=0.0, activation=nn.Identity(), hebbian=rules.RecursiveLeastSquares())
    return th.Feedback(nn.Sequential(rnn(plastic=False, input_plastic=False), output))


def delayed(model, **options):
    companions = th.EligibilityTraces(model, 0.8, **options), th.LocalOptimizer(model, lr=0.5)
    return model, *companions, th.RewardBaseline(0.3)


def pruned(layer):
    prune.l1_unstructured(layer, "weight", 0.5)


def rewired(model):
    th.rewire(model, 0.3)


def waiting(x):
    """Return the alteration that leaves a pass waiting for its reward."""
    return lambda model: model(x)


def of_both_forms(sparse):
    """Return the subjects that are stored both dense and sparse."""
    form = {"sparse": sparse}
    memory = partial(th.DilutedRecurrent, 6, dilution=0.2, activation=th.Sign(), offset=0.1, **form)
    return {
        "linear": Subject(partial(linear, activation=th.KWinners(2), **form), ROWS),
        "constrained": Subject(partial(constrained, **form), ROWS),
        "pruned": Subject(partial(linear, **form), ROWS, alter=pruned),
        "bcm": Subject(partial(linear, hebbian=rules.BCM(0.1), **form), ROWS, hebbian),
        "memory": Subject(memory, SPINS, lambda x, model: model.store(x)),
        "rnn": Subject(partial(rnn, excitatory=0.5, hebbian=rules.Oja(), **form), TRIALS, hebbian),
        "feedback": Subject(lambda: th.Feedback(stack(**form)), ROWS, teach),
        "feedback-rewired": Subject(lambda: th.Feedback(stack(**form)), ROWS, teach, rewired),
        "feedback-rnn": Subject(lambda: th.Feedback(in_time(**form)), TRIALS, teach),
        "traces": Subject(lambda: delayed(linear(**form)), ROWS, reward_late),
    }


SUBJECTS = {
    **of_both_forms(sparse=False),
    **{f"{name}-sparse": subject for name, subject in of_both_forms(sparse=True).items()},
    "linear-waiting": Subject(linear, ROWS, alter=waiting(ROWS)),
    "linear-noisy": Subject(partial(linear, noise=0.1), ROWS, random=True),
    "linear-double": Subject(partial(linear, dtype=torch.float64), ROWS.double()),
    "own-rule": Subject(partial(linear, hebbian=Covariance()), ROWS, hebbian),
    "differential": Subject(
        partial(linear, hebbian=rules.DifferentialHebbian(0.1, lag=1)), ROWS, hebbian
    ),
    "normalized": Subject(partial(linear, hebbian=rules.NormalizedThreeFactor()), ROWS, modulate),
    "conv2d": Subject(
        lambda: th.DilutedConv2d(
            2,
            3,
            2,
            dilution=0.3,
            activation=th.KWinners(1),
            hebbian=rules.Instar(0.1, conscience=0.5),
        ),
        IMAGES,
        hebbian,
    ),
    "conv1d": Subject(lambda: th.DilutedConv1d(2, 3, 2, dilution=0.3, excitatory=0.5), SIGNALS),
    "layered": Subject(
        lambda: th.LayeredNetwork([6, 20, 4], active_inputs=3, winners=2, warm_up=0),
        ROWS.round(),
        random=True,
    ),
    "rnn-waiting": Subject(
        partial(rnn, stateful=True, hebbian=rules.Oja()), TRIALS, hebbian, waiting(TRIALS)
    ),
    "rnn-miconi": Subject(
        partial(rnn, kick_rate=10, hebbian=rules.Miconi()), TRIALS, modulate, random=True
    ),
    "feedback-signs": Subject(lambda: th.Feedback(stack(excitatory=0.5)), ROWS, teach),
    "feedback-fixed": Subject(
        lambda: th.Feedback(stack(), rule=rules.ThreeFactor(), fixed=True), ROWS, teach
    ),
    "feedback-choice": Subject(lambda: th.Feedback(stack(th.Choice)), ROWS, random=True),
    "feedback-rnn-waiting": Subject(lambda: th.Feedback(in_time()), TRIALS, teach, waiting(TRIALS)),
    "feedback-reservoir": Subject(reservoir, TRIALS, teach),
    "feedback-convnet": Subject(lambda: th.Feedback(convnet()), IMAGES, teach),
    "feedback-transformer": Subject(lambda: th.Feedback(transformer()), TOKENS, teach),
    "feedback-own": Subject(lambda: th.Feedback(residual()), ROWS, teach),
    "feedback-own-waiting": Subject(lambda: th.Feedback(residual()), ROWS, teach, waiting(ROWS)),
    "perturbation": Subject(lambda: th.Perturbation(stack(th.Choice)), ROWS, random=True),
    "perturbation-waiting": Subject(
        lambda: th.Perturbation(in_time()), TRIALS, teach, waiting(TRIALS), random=True
    ),
    "perturbation-own": Subject(lambda: th.Perturbation(residual()), ROWS, teach, random=True),
    "traces-per-sample": Subject(lambda: delayed(linear(), per_sample=True), ROWS, reward_late),
    "traces-feedback": Subject(
        lambda: delayed(th.Feedback(stack(th.Choice))), ROWS, reward_late, random=True
    ),
    "causal": Subject(lambda: th.CausalMap(3, lags=2), SERIES, observe),
    "causal-rule": Subject(lambda: th.CausalMap(3, rule=rules.ErrorCorrecting()), SERIES, observe),
}


def agents():
    """Return the arguments of each kind of agent."""
    vector, grid = spaces.Box(-1, 1, (3,)), spaces.Box(0, 1, (5, 5, 2))
    two, box = spaces.Discrete(2), spaces.Box(-1, 1, (2,))
    return {
        "table": {"env": (spaces.Discrete(5), two)},
        "sparse": {"env": (vector, two), "hidden": 16, "winners": 3},
        "continuous": {"env": (vector, box), "hidden": 4},
        "recurrent": {
            "env": (vector, spaces.MultiDiscrete([2, 3])),
            "hidden": 4,
            "recurrent": True,
        },
        "visual": {"env": (grid, two), "hidden": 4, "channels": 2},
        "own": {
            "env": (vector, two),
            "network": nn.Sequential(th.DilutedLinear(3, 2, activation=nn.Identity())),
            "hidden": 4,
        },
    }


def observations(space, count):
    if isinstance(space, spaces.Discrete):
        return [step % space.n for step in range(count)]
    return list(wave(count, *space.shape).abs().numpy())


def practise(agent, space, steps):
    first, *others = observations(space, steps + 1)
    agent.start(first)
    for step, observation in enumerate(others):
        agent.step(observation, float(step % 3 == 0))
    return agent


def actions(agent, space):
    agent.reset()
    return torch.tensor(np.array([agent.act(each) for each in observations(space, 8)]))


def learners(table):
    """Return each Lightning module with its data. ``table`` is a file that this writes."""
    table.write_text("size,colour,kind\n" + "1,red,a\n2,blue,b\n3,red,a\n5,green,b\n" * 8, "utf-8")
    task = tasks.PerceptualDecision()
    network = nn.Sequential(
        th.DilutedRNN(task.input_size, 6),
        th.LastStep(),
        th.DilutedLinear(6, task.choices, activation=th.Choice()),
    )
    deep = {"flat": nn.Flatten(), "in": th.DilutedLinear(36, 6, activation=nn.ReLU())}
    deep["out"] = th.DilutedLinear(6, 2, activation=th.Choice())
    return earlier.learners() | {
        "credit": (lightning.RewardLearner(deep, credit=th.Feedback), earlier.Stripes()),
        "table": (
            lightning.TableLearner([4]),
            lightning.LabelledTable(table, "kind", batch_size=8),
        ),
        "task": (
            lightning.TaskLearner(network),
            lightning.TaskTrials(task, epoch_size=16, evaluation_size=8),
        ),
        "agent": (
            lightning.AgentLearner(
                "CartPole-v1", network="deep", hidden=[4], steps_per_batch=10, batches_per_epoch=2
            ),
            None,
        ),
    }
