"""What the populations of a circuit did in a run."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_hebb._checks import check_count, check_number


class Recorded(Protocol):
    """A circuit's recording."""

    @property
    def dt(self) -> float: ...

    @property
    def start(self) -> float: ...

    @property
    def populations(self) -> Mapping[str, Tensor]: ...


def raster_figure(recording: Recorded, *, neurons: int = 200, window: float = 0.01) -> Figure:
    """A raster of each recorded population, above the mean rates over time.

    Args:
        recording: What :meth:`Circuit.run` returned. Graded outputs are drawn as a heat map.
        neurons: How many of each population's first neurons to draw. The rates count all of them.
        window: The seconds over which a rate is taken, to the nearest step.
    """
    populations, dt, start = recording.populations, recording.dt, recording.start
    if not any(map(len, populations.values())):
        raise ValueError("this recording has no outputs; name populations in run(record=[...])")
    check_count("neurons", neurons)
    width = max(round(check_number("window", window, 0) / dt), 1)
    figure = Figure(figsize=(7, 1.6 + 1.3 * len(populations)), layout="constrained")
    *rasters, rates = figure.subplots(len(populations) + 1, sharex=True)
    for place, (axes, (name, given)) in enumerate(zip(rasters, populations.items(), strict=True)):
        outputs, shown = given.detach().cpu(), min(neurons, given.shape[1])
        end, label = start + len(outputs) * dt, name.replace("$", r"\$")
        if outputs.is_sparse:
            steps, fired = outputs.indices()[:, outputs.indices()[1] < shown]
            axes.plot(start + dt * steps.double(), fired, "|", color=f"C{place}", markersize=2)
            means = (
                outputs.indices()[0].bincount(outputs.values(), len(outputs))
                / outputs.shape[1]
                / dt
            )
        else:
            extent = start, end, -0.5, shown - 0.5
            axes.imshow(outputs[:, :shown].T, aspect="auto", origin="lower", extent=extent)
            means = outputs.mean(1)
        axes.set(ylabel=label, xlim=(start, end), ylim=(-0.5, shown - 0.5))
        edges = np.append(start + dt * np.arange(0, len(outputs), width), end)
        rates.stairs(
            torch.stack([each.mean() for each in means.split(width)]), edges, baseline=None
        )
    spiking = all(each.is_sparse for each in populations.values())
    rates.set(xlabel="time (s)", ylabel="rate (Hz)" if spiking else "rate")
    return figure
