"""Credit assignment: from one global signal to a modulator for each neuron, in every layer.

These names are what a :class:`CreditScheme` of your own is written with.
"""

from torch_hebb.learning.credit import activation_slopes, module_slopes  # noqa: F401 (they register)
from torch_hebb.learning.credit.assignment import SHALLOW, Assignment
from torch_hebb.learning.credit.block_scheme import BlockScheme
from torch_hebb.learning.credit.blocks import Block, BlockNames
from torch_hebb.learning.credit.calls import Call
from torch_hebb.learning.credit.ends import Summary
from torch_hebb.learning.credit.route import Route
from torch_hebb.learning.credit.scheme import CreditScheme
from torch_hebb.learning.credit.sequences import Auxiliary
from torch_hebb.learning.credit.tape import Tape
from torch_hebb.synapses.feedback import alignment, mirrored_feedback, random_feedback
from torch_hebb.synapses.rewiring import Rewiring

__all__ = [
    "SHALLOW",
    "Assignment",
    "Auxiliary",
    "Block",
    "BlockNames",
    "BlockScheme",
    "Call",
    "CreditScheme",
    "Rewiring",
    "Route",
    "Summary",
    "Tape",
    "alignment",
    "mirrored_feedback",
    "random_feedback",
]
