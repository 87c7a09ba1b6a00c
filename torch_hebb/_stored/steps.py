"""Every migration, by the kind of data and by the version that it starts from.

A step is a pure function from a dict of one version to a dict of the next. Pickles before version 4
and parts of state dicts carry no version, and go through every step. So a step leaves alone what
already has the form that it makes.
"""

from collections.abc import Callable

from torch_hebb._stored import Data, agents, causal, images, tables


def _add_time_dim(memory: Data) -> Data:
    return memory | {"settings": {"time_dim": None, **memory["settings"]}}


def _take_mean_out_of_buffers(baseline: Data) -> Data:
    return baseline | baseline["_buffers"] | {"_buffers": {}}


STEPS: dict[str, dict[int, Callable[[Data], Data]]] = {
    # Files and state dicts
    "memory file": {1: _add_time_dim},
    "causal state": {1: causal.split_sums},
    "agent state": {2: agents.count_terminations},
    "agent description": {3: agents.complete_description},
    "image folder state": {3: images.split_by_position},
    # Pickles, by their class
    "RewardBaseline": {2: _take_mean_out_of_buffers},
    "CausalMap": {3: causal.pack_learner},
    "Agent": {3: agents.pack_learner},
    "TableEncoder": {3: tables.complete_encoder},
}
