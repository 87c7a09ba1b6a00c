"""Every migration, by the kind of data and by the version that it starts from.

A step is a pure function from a dict of one version to a dict of the next. Pickles before version 4
and parts of state dicts carry no version, and go through every step. So a step leaves alone what
already has the form that it makes.
"""

from collections.abc import Callable
from copy import deepcopy

from torch_hebb._stored import Data, agents, causal, configs, images, layers, learners, tables

_NO_EXPERIENCE = [0.0, 0.0, 1.0, 0.0, 1.0, 1e30, 1e30, -1e30, -1e30, 0, 16, *[0.0] * 7]


def _add_time_dim(memory: Data) -> Data:
    return memory | {"settings": {"time_dim": None, **memory["settings"]}}


def _take_mean_out_of_buffers(baseline: Data) -> Data:
    return baseline | baseline["_buffers"] | {"_buffers": {}}


def _adding(**attributes: object) -> Callable[[Data], Data]:
    """Return the step that gives an object the attributes which it lacks."""
    return lambda data: deepcopy(attributes) | data


def _add_wrappers(optimizer: Data) -> Data:
    # Torch also restores an optimizer's state dict through __setstate__, with no layers in it.
    return {"_wrappers": []} | optimizer if "_layers" in optimizer else optimizer


STEPS: dict[str, dict[int, Callable[[Data], Data]]] = {
    # Files and state dicts
    "memory file": {1: _add_time_dim},
    "causal state": {1: causal.split_sums},
    "agent state": {2: agents.count_terminations, 3: agents.to_format_4},
    "agent description": {3: agents.complete_description},
    "config": {3: configs.waive_later_checks},
    "image folder state": {3: images.split_by_position},
    "layer state": {
        1: layers.merge_pruning,
        2: layers.leave_unsaturated,
        3: layers.to_format_4,
    },
    # Pickles, by their class
    "PlasticLayer": {3: layers.pickled_layer},
    "DilutedLinear": {3: _adding(initial_radius=None)},
    "DilutedRNN": {3: layers.pickled_recurrent},
    "Choice": {
        2: _adding(shares=None),
        3: _adding(matching=False, experience=_NO_EXPERIENCE),
    },
    "NormalizedThreeFactor": {2: _adding(saturation=None)},
    "CreditScheme": {3: layers.pickled_scheme},
    "Feedback": {3: _adding(start=None, _connected=True, _watched={})},
    "LocalBuffers": {2: layers.take_buffers_aside},
    "EligibilityTraces": {
        1: _adding(per_sample=False, signed=False, _wrappers=[]),
        3: _adding(_seen={}),
    },
    "LocalOptimizer": {1: _add_wrappers},
    "RewardBaseline": {2: _take_mean_out_of_buffers},
    "CausalMap": {3: causal.pack_learner},
    "Agent": {3: agents.pack_learner},
    **learners.STEPS,
    "TableEncoder": {3: tables.complete_encoder},
}
