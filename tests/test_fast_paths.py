"""Every option of a layer against every fast path: the result must be that of plain PyTorch."""

import copy
import inspect
import warnings
from contextlib import contextmanager

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.agents.compiled import stack
from torch_hebb.causal import kernel as causal_kernel
from torch_hebb.learning import single_sample
from torch_hebb.learning.credit import small_chain
from torch_hebb.memory import any_rule, compiled_storage, storage
from torch_hebb.nn import winners
from torch_hebb.nn.rnn import compiled as recurrent
from torch_hebb.plasticity import compiled
from torch_hebb.rules import ABCD, AntiHebbian, EnergySaving
from torch_hebb.synapses import bitwise, sparse_compiled, write
from torch_hebb.trials import protocol

N = 24
CHAIN = th.rules.chain(EnergySaving(0.2), th.rules.SoftBounds(-0.5, 0.5))
SUM = EnergySaving(0.2) + th.rules.Oja(0.01)


def chance(share):
    return torch.rand(N, N) < share


def bitmap(share):
    """Bools whose True is the byte 255, as Pillow's are."""
    return (255 * chance(share).byte()).view(torch.bool)


# For each keyword of the constructors, the values to try. They are made anew for each test.
OPTIONS = {
    "dilution": lambda: [0.5],
    "mask": lambda: [chance(0.7), bitmap(0.7)],
    "plastic": lambda: [chance(0.7), bitmap(0.7), False],
    "cost": lambda: [1 + torch.rand(N, N)],
    "threshold": lambda: [0.1 * torch.randn(N)],
    "activation": lambda: [th.Sign(), th.KWinners(12), th.KWinners(12, above=0.0), th.Tanh(2.0)],
    "hebbian": lambda: [
        EnergySaving(0.2, margin=2.0, rectify=True),
        th.rules.Oja(0.01),
        CHAIN,
        SUM,
    ],
    "anti_hebbian": lambda: [None, AntiHebbian(0.1, 0.3)],
    "active_inputs": lambda: [20 + 10 * torch.rand(N)],
    "noise": lambda: [0.2],
    "excitatory": lambda: [0.0, 0.8],
    "bounds": lambda: [(-0.05, 0.1), (0.0, None), (-0.1 * torch.rand(N, N), None)],
    "reduction": lambda: ["mean"],
    "time_dim": lambda: [0, 1],
    "sparse": lambda: [True],
    "self_connections": lambda: [True],
    "offset": lambda: [0.3],
    "gain": lambda: [0.5],
    "spectral_radius": lambda: [0.5],
    "seed": lambda: [1],
    "device": lambda: ["cpu"],
    "dtype": lambda: [torch.float32],
}
SIZES = {"in_features", "out_features", "num_neurons"}
USUAL = {"dtype": torch.float64, "seed": 0}


def keywords(kind):
    return set(inspect.signature(kind).parameters) - SIZES


def build(kind, options, **defaults):
    """Return a layer with these options, or None if its class lacks one of them."""
    if not set(options) <= keywords(kind):
        return None
    sizes = (N,) if kind in (th.DilutedRecurrent, th.CausalMap) else (N, N)
    usual = {key: value for key, value in USUAL.items() if key in keywords(kind)}
    return kind(*sizes, **usual | defaults | options)


def patterns(layer, count):
    return th.functional.random_patterns(count, N, coding=layer.coding).to(layer.weight.dtype)


def samples(layer, count):
    return patterns(layer, count)[None] if layer.time_dim else patterns(layer, count)


# A path makes a layer from some options, and gives the work to do on it.
def compiled_dense_storage(options, **defaults):
    def work(memory):
        memory.store(samples(memory, 5), cycles=2)

    return build(th.DilutedRecurrent, options, **defaults), work


def compiled_sparse_storage(options):
    return compiled_dense_storage(options, sparse=True)


def storage_by_any_rule(options):
    return compiled_dense_storage(options, hebbian=th.rules.BCM(0.1) + th.rules.AntiHebbian(0.1))


def batched_storage(options):
    return compiled_dense_storage(options, hebbian=ABCD.hopfield())


def compiled_recall(options):
    def work(memory):
        memory.weight.normal_()
        return memory.recall(samples(memory, 6), steps=2)

    return build(th.DilutedRecurrent, options, sparse=True, dtype=torch.float32), work


def compiled_trials(options):
    def work(layer):
        inputs = torch.eye(N)[:3] + torch.eye(N)[3:6] + torch.eye(N)[6:9]
        targets = layer(inputs).detach()
        layer.weight.mul_(0.1 * torch.randn_like(layer.weight) + 1)
        # With noise, the two paths draw different numbers. tests/trials compares their statistics.
        history = th.TrialAndError(layer, inputs, targets).advance(1 if layer.noise else 8)
        if layer.noise:
            layer.weight.zero_(), layer.random_state.zero_()
        return history.rewards

    if options.get("time_dim") or isinstance(options.get("activation"), th.Tanh):
        return None, work  # these cannot be run on either path
    return build(th.DilutedLinear, options, anti_hebbian=AntiHebbian(0.1, 0.5)), work


def learning_step(options, **defaults):
    def work(layer):
        output = layer(x := samples(layer, 6))
        th.reinforce(layer, torch.rand(x.shape[:-1]))
        return output, layer(x)

    return build(th.DilutedLinear, options, anti_hebbian=AntiHebbian(0.1, 0.5), **defaults), work


def masking(options):
    return learning_step(options, dilution=0.0 if "mask" in options else 0.3)


def stack_step(options, batch, **defaults):
    """The layer between two others in a wrapper, over the first updates of the normalized rule."""

    def work(layer):
        below = th.DilutedLinear(N, N, activation=nn.ReLU(), seed=1)
        top = th.DilutedLinear(N, 3, activation=th.Choice(), seed=2)
        with warnings.catch_warnings(action="ignore"):  # of a rule that takes no credit
            model = th.Feedback(nn.Sequential(below, layer, top))
        for _ in range(3):
            th.reinforce(model, model(samples(layer, batch))[..., 0])
        return below.weight, top.weight

    own = {"activation": nn.ReLU(), "dtype": torch.float32} | defaults
    return build(th.DilutedLinear, options, **own), work


def normalized_rule(options):
    return stack_step(options, 6)


def small_chain_of_layers(options):
    return stack_step(options, 5)


def sparse_products(options):
    return stack_step(options, 1, sparse=True)


def sparse_normalized_rule(options):
    return stack_step(options, 21, sparse=True)


def one_sample(options):
    def work(layer):
        layer(samples(layer, 1))
        th.reinforce(layer, 0.4)

    return build(th.DilutedLinear, options, anti_hebbian=AntiHebbian(0.1, 0.5)), work


def recurrent_steps(options):
    def work(rnn):
        return rnn(torch.rand(2, 4, N).double(), lengths=[4, 2])

    return build(th.DilutedRNN, options), work


def spiking_steps(options):
    def work(rnn):
        return rnn(3 * torch.rand(2, 9, N).double(), lengths=[9, 5])

    model = {} if "activation" in options else {"neurons": th.neurons.AdaptiveLIF(), "dt": 0.01}
    return build(th.DilutedRNN, options, **model), work


def causal_map(options):
    def work(causal):
        causal.observe(torch.randn(60, N, dtype=torch.float64))
        return causal.weight_by_lag

    return build(th.CausalMap, options, rule=th.rules.ErrorCorrecting()), work


def agent_step(options):
    def work(layer):
        first = th.DilutedLinear(4, N, activation=nn.Tanh(), seed=1)
        last = th.DilutedLinear(N, 2, activation=nn.Identity(), seed=2)
        with warnings.catch_warnings(action="ignore"):
            return th.Agent("CartPole-v1", nn.Sequential(first, layer, last), seed=0).learn(4).steps

    if options.get("time_dim"):  # an agent's network takes one step at a time
        return None, work
    return build(th.DilutedLinear, options, activation=nn.ReLU(), dtype=torch.float32), work


def compiled_winners(options):
    return learning_step(options, activation=th.KWinners(3), dtype=torch.float32)


# For each path, a function that runs only when the path is taken.
PATHS = {
    compiled_dense_storage: (compiled_storage, "_dense_job"),
    compiled_sparse_storage: (compiled_storage, "_sparse_job"),
    storage_by_any_rule: (any_rule.Storage, "store"),
    batched_storage: (storage, "store_in_one_batch"),
    compiled_recall: (sparse_compiled.Rows, "weigh"),
    compiled_trials: (protocol.TrialAndError, "_run_compiled"),
    learning_step: (write, "_add_in_place"),
    masking: (bitwise, "_flat"),
    compiled_winners: (winners, "_compiled"),
    normalized_rule: (compiled, "_dense_loop"),
    small_chain_of_layers: (small_chain, "share_of"),
    sparse_products: (sparse_compiled.Rows, "weigh_back"),
    sparse_normalized_rule: (compiled, "_sparse_loop"),
    one_sample: (single_sample._Step, "write"),
    recurrent_steps: (recurrent, "_lengths"),
    spiking_steps: (recurrent, "_lengths"),
    causal_map: (causal_kernel, "learn_in_turn"),
    agent_step: (stack.CompiledStack, "modulate"),
}
# These sum float32 in another order.
ROUNDED = (
    small_chain_of_layers,
    normalized_rule,
    sparse_products,
    sparse_normalized_rule,
    agent_step,
)
SMALLEST_JOBS = [
    (compiled_storage, "WORTH_LOADING"),
    (winners, "FEWEST_ROWS"),
    (sparse_compiled, "WORTH_LOADING"),
    (bitwise, "FEW"),
    (bitwise, "MANY"),
]


@contextmanager
def only(*, fast):
    """Send every job that they support to the fast paths, or none."""
    with pytest.MonkeyPatch.context() as patch, th.use_compiled(fast), torch.random.fork_rng([]):
        for module, name in SMALLEST_JOBS:
            patch.setattr(module, name, 0 if fast else 10**12)
        if not fast:
            patch.setattr(storage, "store", storage.store_in_turn)
            patch.setattr(single_sample, "MOST_SYNAPSES", 0)
        yield patch


def compare(path, layer, work):
    """Assert that both ways give the same, and return whether the fast path was taken."""
    twin, calls = copy.deepcopy(layer), []
    with only(fast=False):
        expected = work(twin)
    with only(fast=True) as patch:
        function = getattr(*PATHS[path])
        patch.setattr(*PATHS[path], lambda *a, **k: calls.append(1) or function(*a, **k))
        result = work(layer)
    close = {"rtol": 1e-3, "atol": 1e-4} if path in ROUNDED else {}
    torch.testing.assert_close(result, expected, **close)
    if path is compiled_trials:  # it takes one seed for a whole call
        layer.random_state.copy_(twin.random_state)
    if path is not causal_map:  # whose state holds floats as their bits
        torch.testing.assert_close(layer.state_dict(), twin.state_dict(), **close)
    return bool(calls)


def test_the_table_has_every_option_of_the_layers():
    assert set(OPTIONS) == keywords(th.DilutedLinear) | keywords(th.DilutedRecurrent)


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.__name__)
def test_a_layer_with_no_options_takes_the_fast_path(path):
    assert compare(path, *path({}))


def takes(path, name):
    """Return whether the module of a path has an option, with any of the values to try."""
    return any(path({name: value})[0] is not None for value in OPTIONS[name]())


CASES = [(path, name) for path in PATHS for name in OPTIONS if takes(path, name)]


@pytest.mark.parametrize(("path", "name"), CASES, ids=lambda each: getattr(each, "__name__", each))
def test_no_option_makes_a_fast_path_differ_from_the_plain_one(path, name):
    built = [pair for value in OPTIONS[name]() if (pair := path({name: value}))[0] is not None]
    assert built
    for layer, work in built:
        compare(path, layer, work)


LAYER_PATHS = list(PATHS)[:5]


@pytest.mark.parametrize("path", LAYER_PATHS, ids=lambda path: path.__name__)
def test_autocast_changes_neither_path(path):
    layer, work = path({"dtype": torch.float32})
    twin = copy.deepcopy(layer)
    with only(fast=True):
        work(twin)
    with only(fast=False), torch.autocast("cpu"):
        work(layer)
    torch.testing.assert_close(layer.weight, twin.weight)
