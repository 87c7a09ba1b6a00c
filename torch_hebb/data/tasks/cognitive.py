"""Four standard tasks of working memory and decision making. All times are in seconds."""

from dataclasses import dataclass

import numpy as np

from torch_hebb._checks import check_count, check_number
from torch_hebb._resources import check_memory
from torch_hebb.data.tasks.base import Duration, Task, Trial


@dataclass(frozen=True, kw_only=True)
class MatchToSample(Task):
    """Delayed (non-)match to sample: say whether two stimuli, a delay apart, were the same.

    Each stimulus has an input of its own, and half of the trials are matches. The answer is the
    exclusive or of two events that are both over when it is due.

    Args:
        non_match: Whether choice 1 reports that the stimuli differ, or else that they match.
        stimuli: The number of different stimuli.
        stimulus: How long each of the two stimuli is shown.
        delay: The time between them.
        response: The time from the end of the second stimulus to the choice.
        noise: The standard deviation of the noise on each input, as in :meth:`Task.timeline`.
    """

    non_match: bool = True
    stimuli: int = 2
    stimulus: Duration = 0.2
    delay: Duration = (0.3, 0.8)
    response: Duration = 0.4
    noise: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("stimuli", self.stimuli, least=2)
        check_number("noise", self.noise, 0)
        self.check_durations(stimulus=self.stimulus, delay=self.delay, response=self.response)

    def trial(self, rng: np.random.Generator) -> Trial:
        first, differ = rng.integers([self.stimuli, 2])
        second = (first + differ * rng.integers(1, self.stimuli)) % self.stimuli
        inputs = self.timeline(
            rng,
            (self.stimulus, _one_hot(first, self.stimuli)),
            (self.delay, 0),
            (self.stimulus, _one_hot(second, self.stimuli)),
            (self.response, 0),
            noise=self.noise,
        )
        return Trial(inputs, int(differ == self.non_match))


@dataclass(frozen=True, kw_only=True)
class _EvidenceTask(Task):
    """A decision on pairs of noisy inputs with the means (1 − c) / 2 and (1 + c) / 2."""

    coherences: tuple[float, ...] = (0.032, 0.064, 0.128, 0.256, 0.512)
    easy_coherence: float = 0.25
    stimulus: Duration = (0.4, 0.8)
    response: Duration = 0.1
    noise: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.coherences):
            raise ValueError("coherences must hold at least one value in [0, 1], got none")
        for coherence in self.coherences:
            check_number("each of the coherences", coherence, 0, 1)
        check_number("easy_coherence", self.easy_coherence, 0, 1)
        check_number("noise", self.noise, 0)
        self.check_durations(stimulus=self.stimulus, response=self.response)

    def _decision(self, rng: np.random.Generator, pairs: int, relevant: int) -> Trial:
        sides = rng.integers(2, size=pairs)
        evidence = (2 * sides - 1) * rng.choice(self.coherences, size=pairs)
        means = (1 + np.outer(evidence, [-1, 1]).ravel()) / 2
        shown = self.timeline(rng, (self.stimulus, means), noise=self.noise)
        blank = self.timeline(rng, (self.response, 0 * means))
        easy = abs(evidence[relevant]) >= self.easy_coherence
        return Trial(np.vstack([shown, blank]), sides[relevant], easy, evidence[relevant])


@dataclass(frozen=True, kw_only=True)
class PerceptualDecision(_EvidenceTask):
    """Say which of two noisy inputs has the greater mean, as with randomly moving dots.

    The means are (1 − c) / 2 and (1 + c) / 2 for a signed coherence c. One step says little, so
    the evidence has to be integrated.

    Args:
        coherences: The sizes of c, which are equally likely.
        easy_coherence: The least size of c at which a trial counts as easy.
        stimulus: How long the evidence is shown.
        response: The time from its end to the choice.
        noise: The standard deviation of the noise on the evidence, as in :meth:`Task.timeline`.
    """

    def trial(self, rng: np.random.Generator) -> Trial:
        return self._decision(rng, pairs=1, relevant=0)


@dataclass(frozen=True, kw_only=True)
class ContextDecision(_EvidenceTask):
    """Make one of two perceptual decisions, as a cue says, and ignore the other's evidence.

    The inputs are two independent pairs of evidence, such as motion and colour, and then a one-hot
    cue that lasts for the whole trial. The arguments are those of :class:`PerceptualDecision`.
    """

    def trial(self, rng: np.random.Generator) -> Trial:
        context = int(rng.integers(2))
        return with_cue(self._decision(rng, pairs=2, relevant=context), context, 2)


@dataclass(frozen=True, kw_only=True)
class ProAnti(Task):
    """Delayed pro/anti response: remember a direction, then choose it or its opposite.

    The inputs are one for each direction, and then a one-hot cue for the rule (pro, anti) that
    lasts for the whole trial.

    Args:
        directions: The number of directions round the circle, which must be even.
        stimulus: How long the direction is shown.
        delay: The time from its end to the choice.
        noise: The standard deviation of the noise on the directions, as in :meth:`Task.timeline`.
    """

    directions: int = 4
    stimulus: Duration = 0.3
    delay: Duration = (0.4, 0.9)
    noise: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_count("directions", self.directions, least=2) % 2:
            raise ValueError(f"directions must be even, to have opposites, got {self.directions}")
        check_number("noise", self.noise, 0)
        self.check_durations(stimulus=self.stimulus, delay=self.delay)

    @property
    def choices(self) -> int:
        return self.directions

    def trial(self, rng: np.random.Generator) -> Trial:
        direction, anti = rng.integers([self.directions, 2])
        shown = _one_hot(direction, self.directions)
        inputs = self.timeline(rng, (self.stimulus, shown), (self.delay, 0), noise=self.noise)
        label = (direction + anti * self.directions // 2) % self.directions
        return with_cue(Trial(inputs, label), anti, 2)


STANDARD = MatchToSample, PerceptualDecision, ContextDecision, ProAnti


def _one_hot(index: int, size: int) -> np.ndarray:
    check_memory("one step of input", 9 * size, "use fewer stimuli")
    return np.arange(size) == index


def with_cue(trial: Trial, cue: int, cues: int) -> Trial:
    """The trial with ``cues`` more inputs, of which number ``cue`` is on throughout."""
    inputs = np.asarray(trial.inputs)
    added = np.zeros((len(inputs), cues), dtype=np.float32)
    added[:, cue] = 1
    return trial._replace(inputs=np.hstack([inputs, added]))
