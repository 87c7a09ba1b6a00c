"""Credit assignment: from one global signal to a modulator for each neuron, in every layer."""

from torch_hebb.learning.credit import (  # noqa: F401 (they register)
    activations,
    layers,
    modules,
    recurrent,
)
from torch_hebb.learning.credit.feedback import Feedback
from torch_hebb.learning.credit.passage import register_feedback
from torch_hebb.learning.credit.perturbation import Perturbation

__all__ = ["Feedback", "Perturbation", "register_feedback"]
