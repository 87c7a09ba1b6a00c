"""A user's own module and data."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_hebb as th
from torch_hebb.lightning import PlasticModule


def network(sparse=False, dropout=0.0):
    hidden = th.DilutedLinear(8, 16, dilution=0.5, activation=nn.ReLU(), sparse=sparse, seed=0)
    output = th.DilutedLinear(16, 2, activation=th.Choice(), seed=1)
    return th.Feedback(nn.Sequential(nn.Dropout(dropout), hidden, output))


def samples(count=16):
    x = torch.randn(count, 8, generator=torch.Generator().manual_seed(0))
    return TensorDataset(x, (x[:, 0] > 0).long())


def loader(**options):
    return DataLoader(samples(), 4, **options)


class Own(PlasticModule):
    def __init__(self, net=None, **options):
        super().__init__(**options)
        self.net = network() if net is None else net

    def training_step(self, batch, index):
        return self.net(batch[0]).argmax(1) == batch[1]

    def validation_step(self, batch, index, dataloader_idx=0):
        self.log_mean("val_accuracy", self.net(batch[0]).argmax(1) == batch[1])


def assert_same(first, second, note=""):
    torch.testing.assert_close(
        first.state_dict(),
        second.state_dict(),
        rtol=0,
        atol=0,
        msg=lambda text: f"{note}: {text}",
    )
