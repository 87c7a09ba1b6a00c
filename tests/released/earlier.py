"""The objects that the fixtures of formats 1 and 2 hold, built through the public interface."""

import pytorch_lightning as pl
import torch
from gymnasium import spaces
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hebb as th
from torch_hebb import lightning, rules

TRIALS = torch.linspace(-1, 1, 60).view(4, 5, 3).sin()
IMAGES = torch.linspace(0, 40, 4 * 64).view(4, 1, 8, 8).cos()
REWARDS = torch.tensor([1.0, 0.0, 0.0, 1.0])


def networks():
    """Each kind of layer, with a batch for it."""
    torch.manual_seed(0)
    rows, signs, images = torch.rand(5, 6), torch.randn(5, 6).sign(), torch.rand(5, 2, 4, 4)
    limits = {"noise": 0.1, "bounds": (-1, 1), "cost": 1 + torch.rand(4, 6)}
    norm = nn.LayerNorm(8, elementwise_affine=False)
    return {
        "linear": (th.DilutedLinear(6, 4, dilution=0.3, **limits), rows),
        "sparse": (th.DilutedLinear(6, 4, dilution=0.3, sparse=True, hebbian=rules.BCM()), rows),
        "temporal": (th.DilutedLinear(6, 4, hebbian=rules.DifferentialHebbian(lag=1)), rows),
        "recurrent": (th.DilutedRecurrent(6, activation=th.Sign(), offset=0.1), signs),
        "sparse recurrent": (th.DilutedRecurrent(6, sparse=True, activation=th.Tanh(2)), signs),
        "conv": (
            th.DilutedConv2d(2, 3, 2, activation=th.KWinners(1), patch_transform=norm),
            images,
        ),
        "layered": (th.LayeredNetwork([6, 20, 4], active_inputs=3, winners=2, warm_up=0), rows),
    }


def step(network, x):
    """One forward pass and update. Returns the weights that result."""
    network(x)
    th.reinforce(network, torch.linspace(0, 1, len(x)))
    return [weight.detach().clone() for weight in network.parameters()]


def causal_maps():
    return {
        "least squares": th.CausalMap(3, lags=2),
        "rule": th.CausalMap(3, rule=rules.ErrorCorrecting()),
    }


def trials():
    network = th.LayeredNetwork([4, 30, 4], active_inputs=1, winners=[3, 1], warm_up=0, seed=0)
    return th.TrialAndError(network, torch.eye(4), torch.eye(4), baseline_rate=0.1, trace_decay=0.5)


class Stripes(pl.LightningDataModule):
    classes, image_shape = ("across", "down"), (1, 6, 6)

    def train_dataloader(self):
        across = (torch.arange(6.0) % 2).expand(1, 6, 6)
        images = torch.stack([across, across.mT]).repeat(4, 1, 1, 1)
        return DataLoader(TensorDataset(images, torch.arange(8) % 2), 4)


def learners():
    """Each Lightning module, with its data."""
    torch.manual_seed(0)
    conv = th.DilutedConv2d(1, 4, 3, activation=th.KWinners(1), hebbian=rules.Instar())
    layered = th.LayeredNetwork([10, 30, 10], active_inputs=2, winners=2, warm_up=0)
    pairs = lightning.RandomPairs(
        count=3, in_features=10, out_features=10, active_inputs=2, active_outputs=2
    )
    return {
        "reward": (lightning.RewardLearner({"flat": nn.Flatten(), "out": _chooser()}), Stripes()),
        "image": (lightning.ImageLearner({"conv": conv}, stages={"conv": 0.5}), Stripes()),
        "memory": (
            lightning.MemoryLearner(th.DilutedRecurrent(16, activation=th.Sign())),
            lightning.RandomPatterns(count=3, neurons=16),
        ),
        "trials": (lightning.TrialAndErrorLearner(layered, steps_per_batch=5), pairs),
        "causal": (lightning.CausalLearner(), lightning.TimeSeries(chunk_size=1000)),
    }


def _chooser():
    return th.DilutedLinear(36, 2, activation=th.KWinners(1))


def wrapped():
    """Each kind of wrapped network, with its input."""
    torch.manual_seed(0)
    found = {}
    for wrapper in (th.Feedback, th.Perturbation):
        images = nn.Sequential(
            th.DilutedConv2d(1, 4, 3, activation=nn.LeakyReLU()),
            nn.MaxPool2d(2),
            nn.Dropout(0.2),
            nn.Flatten(),
            th.DilutedLinear(36, 3, dilution=0.3, activation=nn.Identity()),
            th.Choice(),
        )
        trials = nn.Sequential(
            th.DilutedRNN(3, 6, dilution=0.3, noise=0.1, stateful=True),
            th.LastStep(),
            th.DilutedLinear(6, 2, activation=th.Choice()),
        )
        found[f"{wrapper.__name__} on images"] = wrapper(images), IMAGES
        found[f"{wrapper.__name__} on trials"] = wrapper(trials), TRIALS
    return found


def weights(model):
    state = model.state_dict()
    return {k: v.clone() for k, v in state.items() if k.endswith(("weight", "threshold"))}


def constrained(wrapper):
    hidden = th.DilutedLinear(
        6, 5, activation=nn.ReLU(), excitatory=0.8, bounds=(None, torch.ones(5, 1))
    )
    output = th.DilutedLinear(5, 2, activation=th.Choice())
    return wrapper(nn.Sequential(th.DilutedRNN(3, 6, dilution=0.3), th.LastStep(), hidden, output))


def agents():
    """The arguments of agents of format 2, whose default networks have changed since."""
    vector, grid, box = spaces.Box(0, 1, (7,)), spaces.Box(0, 1, (3, 3, 2)), spaces.Box(-1, 1, (1,))
    return {
        "continuous": {"env": (vector, box)},
        "recurrent": {"env": (vector, spaces.Discrete(2)), "recurrent": True, "hidden": 4},
        "visual": {"env": (grid, box), "hidden": 4},
        "sparse": {"env": (spaces.Box(0, 1, (2,)), spaces.Discrete(2)), "hidden": 8, "winners": 2},
    }
