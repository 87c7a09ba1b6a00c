"""Credit assignment by fixed random synapses from the output to every block."""

from collections.abc import Sequence

import torch

from torch_hebb.learning.credit import Assignment, Block, BlockScheme, Summary


class DirectFeedback(BlockScheme):
    """Sends the output's credit straight to each block, through fixed random synapses.

    With δ and g_output as under :class:`Feedback`, the neurons of block k get

        g_k = (g_output B_k) · slope,    Δw_ij ∝ δ g_i x_j

    This is Nøkland, *Direct feedback alignment provides learning in deep neural networks* (2016),
    from a reward. B_k reaches a convolution's maps on a grid of 4 × 4. Within a block of several
    layers, credit passes by fixed random synapses too. No feedback synapse ever learns.

    It is used as :class:`Feedback` is, and takes the arguments of :class:`BlockScheme`.
    """

    def equip(self, blocks: Sequence[Block]) -> None:
        for place, block in enumerate(blocks):
            generator, shape = block.layer.generator("cpu"), (self.outputs, block.features)
            draws = torch.randn(shape, generator=generator, device="cpu") * block.features**-0.5
            self.register_buffer(f"direct_{place}", draws.to(block.layer.weight))

    def assign_block(self, assignment: Assignment, summary: Summary) -> None:
        credit = assignment.output_credit(self.outputs)
        synapses = self.get_buffer(f"direct_{summary.place}")
        assignment.propagate_from(summary, credit @ synapses.to(credit), self.send_back)
