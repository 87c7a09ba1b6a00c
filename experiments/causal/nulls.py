"""Studies in which no series has any influence on another."""

import numpy as np
from numpy.random import Generator
from scipy import signal

Trials = list[np.ndarray]


def white(rng: Generator) -> Trials:
    """Gaussian white noise, of 3 to 10 variables and 100 to 1,000 steps."""
    return [rng.normal(size=_shape(rng))]


def autocorrelated(rng: Generator) -> Trials:
    """First-order autoregressions with a persistence of 0.5 to 0.98."""
    return [_persist(white(rng)[0], rng.choice([0.5, 0.9, 0.98]))]


def band_passed(rng: Generator) -> Trials:
    """Noise in one band of frequencies, with some error of measurement."""
    noise = white(rng)[0]
    band = signal.lfilter(*signal.butter(2, [0.05, 0.3], "bandpass"), noise, axis=0)
    return [band + rng.normal(scale=0.05, size=band.shape)]


def random_walks(rng: Generator) -> Trials:
    """Random walks, with or without a drift."""
    return [(white(rng)[0] + rng.choice([0, 0.1, 0.5])).cumsum(0)]


def noisy_walks(rng: Generator) -> Trials:
    """Random walks that are measured with an error as large as a step."""
    walks = random_walks(rng)[0]
    return [walks + rng.normal(size=walks.shape)]


def trends(rng: Generator) -> Trials:
    """Noise around straight lines."""
    noise = white(rng)[0]
    return [noise + np.linspace(0, 1, len(noise))[:, None] * rng.normal(0, 5, noise.shape[1])]


def heavy_tailed(rng: Generator) -> Trials:
    """Student's t with 1 to 3 degrees of freedom."""
    return [rng.standard_t(rng.integers(1, 4), _shape(rng))]


def bursts(rng: Generator) -> Trials:
    """Log-normal shocks that die away."""
    return [_persist(rng.lognormal(sigma=1.5, size=_shape(rng)), 0.5)]


def shared_volatility(rng: Generator) -> Trials:
    """Noise whose size rises and falls in all variables together."""
    noise = white(rng)[0]
    return [noise * np.exp(_persist(rng.normal(scale=0.2, size=(len(noise), 1)), 0.95))]


def scattered_gaps(rng: Generator) -> Trials:
    """White, autocorrelated or drifting series in which 1% to 30% of the cells are empty."""
    series = (white, autocorrelated, random_walks)[rng.integers(3)](rng)[0]
    return [np.where(rng.random(series.shape) < rng.choice([0.01, 0.1, 0.3]), np.nan, series)]


def late_starts(rng: Generator) -> Trials:
    """The same series, of which two begin at a random time."""
    series = (white, autocorrelated, random_walks)[rng.integers(3)](rng)[0]
    for node in range(2):
        series[: rng.integers(len(series)), node] = np.nan
    return [series]


def panels(rng: Generator) -> Trials:
    """Between 10 subjects of 200 steps and 500 of 4, each with its own level."""
    count, steps = [(10, 200), (30, 20), (100, 8), (500, 4)][rng.integers(4)]
    course = _persist(rng.normal(size=(50 + steps, count, 4)), rng.choice([0, 0.5, 0.9]))[50:]
    return list((course + rng.normal(scale=5, size=(count, 1))).swapaxes(0, 1))


def uneven_panels(rng: Generator) -> Trials:
    """Panels whose subjects also differ in scale, and lack a tenth of their values."""
    scaled = [trial * rng.lognormal(sigma=0.5) for trial in panels(rng)]
    return [np.where(rng.random(trial.shape) < 0.1, np.nan, trial) for trial in scaled]


def wide(rng: Generator) -> Trials:
    """Thirty autocorrelated series of only 25 to 60 steps."""
    return [_persist(rng.normal(size=(rng.choice([25, 40, 60]), 30)), rng.choice([0, 0.5]))]


KINDS = [
    white,
    autocorrelated,
    band_passed,
    random_walks,
    noisy_walks,
    trends,
    heavy_tailed,
    bursts,
    shared_volatility,
    scattered_gaps,
    late_starts,
    panels,
    uneven_panels,
    wide,
]


def _shape(rng: Generator) -> tuple[int, int]:
    return rng.choice([100, 300, 1000]), rng.choice([3, 5, 10])


def _persist(shocks: np.ndarray, persistence: float) -> np.ndarray:
    return signal.lfilter([1], [1, -persistence], shocks, axis=0)
