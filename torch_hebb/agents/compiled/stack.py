"""The compiled stand-in for a stack of layers, norms and activations."""

import itertools

import numpy as np

from torch_hebb.agents.compiled import handover, program
from torch_hebb.agents.compiled.translation import Translation
from torch_hebb.agents.pathways import DeepPathway


class CompiledStack:
    """Stands in for a :class:`DeepPathway` whose modules run one after another."""

    def __init__(self, pathway: DeepPathway, features: int) -> None:
        self._image, self._decay = pathway.image, pathway.traces.decay
        shape = (features,) if pathway.image is None else pathway.image.shape
        self._found = found = Translation(pathway, (1, *shape))
        self._traces = [trace.numpy() for trace in pathway.traces.buffers()]
        self._recurrent = [each for each in found.placed if each.stage.kind == program.RECURRENT]
        self._responded = self._going_on = False

        from torch_hebb.agents.compiled import loops

        self._loops = loops
        self._stages, self._layers = loops.listed(found.stages), loops.listed(found.layers)

    def take_over(self) -> None:
        """Go on from the state that the recurrent layers are in."""
        states = [handover.take_over(r, self._projections(r.stage)) for r in self._recurrent]
        self._responded, self._going_on = False, any(states)
        for below, stage in itertools.pairwise(self._found.stages):
            if below.kind == program.RECURRENT and below.kept is stage.y:  # its activation
                activate = self._loops.neurons.activate
                activate(stage.kind, stage.constants, stage.x, stage.y, stage.kept)

    def _projections(self, stage: program.Stage) -> list[program.Layer]:
        return self._found.layers[stage.layer : stage.layer + 2]

    def respond(self, x: np.ndarray) -> np.ndarray:
        x = x if self._image is None else self._image.channels_first(x)
        outputs = self._loops.respond(self._stages, self._layers, x, self._going_on)
        self._responded = self._going_on = True
        return outputs

    def record(self, credit: np.ndarray) -> None:
        self._loops.record(self._stages, self._layers, credit, self._decay)

    def modulate(self, signal: float, scale: float) -> None:
        self._loops.modulate(self._layers, signal, scale)

    def clear(self) -> None:
        for trace in self._traces:
            trace.fill(0)
        for each in self._recurrent:
            each.module.reset_state()
        if self._recurrent:
            self.take_over()

    def hand_back(self) -> None:
        """Leave the last step in the layers, for a monitor and for either path to go on from."""
        for each in self._found.placed if self._responded else ():
            if each.stage.kind == program.RECURRENT:
                handover.hand_back(each, self._projections(each.stage), self._found.rules_of)
            else:
                x, drive, post = each.stage.x, each.stage.y, each.post
                maps = (values.reshape(each.after[1:]) for values in (drive, post))
                handover.remember(each.module, x.reshape(each.before[1:]), *maps)
