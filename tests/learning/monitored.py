"""What the tests of the monitor share."""

import re

import torch

import torch_hebb as th


class Log(dict):
    """A writer that keeps the last value of each curve, histogram and picture, and the charts."""

    def __init__(self):
        self.histograms, self.pictures, self.drawn = {}, {}, []

    def add_scalar(self, tag, value, step):
        self[tag] = value

    def add_custom_scalars(self, layout):
        self.page = {title: c[1] for charts in layout.values() for title, c in charts.items()}

    def add_text(self, tag, text, step):
        self.text = text

    def add_histogram_raw(self, tag, **histogram):
        self.histograms[tag] = histogram

    def add_image(self, tag, picture, step, dataformats):
        self.pictures[tag] = picture
        self.drawn.append((tag, step))

    def charts(self):
        return {
            title: sorted(tag for tag in self if any(re.search(p, tag) for p in patterns))
            for title, patterns in self.page.items()
        }


def logged(model, *inputs, **options):
    monitor = th.Monitor(model, log := Log())
    model(*inputs, **options)
    monitor.step()
    return log


def passing_on(width, activation):
    """A layer whose h − θ is its input."""
    layer = th.DilutedLinear(width, width, activation=activation)
    layer.set_weights(torch.eye(width))
    return layer
