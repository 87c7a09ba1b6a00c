"""Tasks in time: the trials of cognitive experiments, and series for reservoirs to predict."""

from torch_hebb.data.systems import mackey_glass, narma
from torch_hebb.data.tasks.bandits import Bandit, Reversal
from torch_hebb.data.tasks.base import Task, Trial, Trials
from torch_hebb.data.tasks.cognitive import (
    ContextDecision,
    MatchToSample,
    PerceptualDecision,
    ProAnti,
)
from torch_hebb.data.tasks.multitask import MultiTask
from torch_hebb.data.tasks.neurogym import NeuroGym, Yang19

__all__ = [
    "Bandit",
    "ContextDecision",
    "MatchToSample",
    "MultiTask",
    "NeuroGym",
    "PerceptualDecision",
    "ProAnti",
    "Reversal",
    "Task",
    "Trial",
    "Trials",
    "Yang19",
    "mackey_glass",
    "narma",
]
