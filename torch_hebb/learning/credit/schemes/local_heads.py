"""Credit assignment by a small head on every block, with nothing sent back between blocks."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor, nn

from torch_hebb.learning.credit import Assignment, Auxiliary, Block, BlockScheme, Summary
from torch_hebb.nn.linear import DilutedLinear

START = 0.1
"""The size of a new head's weights, small so that what they learn soon outweighs it."""

FLOOR = 1e-5
"""What is added to the mean square of a block's output, which may be zero."""


class LocalHeads(BlockScheme):
    """Gives each block a head of its own, which learns from the network's one guess and reward.

    The head of block k is a linear layer on its output, with a convolution's maps averaged to
    4 × 4. It sees that output divided by its root mean square, or else each block would make its
    head surer by growing louder. It never guesses. It has its own p_k = softmax(h_k − θ_k), and
    treats the output layer's guess a and the reward r as :class:`Feedback` would:

        δ_k = r − p_k(a),    g_head = (onehot(a) − p_k) / (1 − p_k(a)),    Δw_ij ∝ δ_k g_i x_j

    Its credit reaches its own block alone, through feedback synapses that start at random and
    learn with the forward ones. So a block's change depends on nothing above it but a and r. After
    ``teach``, each head learns the label or the target instead. No head runs in ``eval()`` mode.

    It is used as :class:`Feedback` is, and takes the arguments of :class:`BlockScheme`.

    Attributes:
        heads: The layers that read the blocks, in the order of ``blocks``.
    """

    def equip(self, blocks: Sequence[Block]) -> None:
        if hasattr(self, "heads"):
            raise ValueError("the name 'heads' belongs to LocalHeads; rename that module")
        self.heads = Auxiliary(map(self._head, blocks)).train(self.training)

    def _head(self, block: Block) -> DilutedLinear:
        layer = block.layer
        return DilutedLinear(
            block.features,
            self.outputs,
            activation=nn.Identity(),
            gain=START,
            reduction=layer.reduction,
            seed=layer.next_seed(),
            device=layer.weight.device,
            dtype=layer.weight.dtype,
        )

    @property
    def moves_feedback(self) -> bool:
        return True

    def assign_block(self, assignment: Assignment, summary: Summary) -> None:
        head, features = cast(DilutedLinear, self.heads[summary.place]), summary.features
        size = (features.square().mean(-1, keepdim=True) + FLOOR).sqrt()
        local, call, credit = assignment.answered_by(head, features / size)
        local.learn(call, credit)
        credit, seen = cast(Tensor, self.send_back(call, credit)), call.record.pre
        # The head cannot see the size, so no credit asks for another.
        credit = (credit - seen * (credit * seen).mean(-1, keepdim=True)) / size
        local.propagate_from(summary, credit, self.send_back)
