"""Credit assignment by a small head on every block, with nothing sent back between blocks."""

from typing import cast

from torch import Tensor, nn

from torch_hebb.learning.credit import (
    Assignment,
    Auxiliary,
    Block,
    BlockNames,
    CreditScheme,
    Route,
    random_feedback,
)
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.base import Rule

START = 0.1
"""The size of new heads and feedback synapses, small so that what they learn soon outweighs it."""

FLOOR = 1e-5
"""What is added to the mean square of a block's output, which may be zero."""


class LocalHeads(CreditScheme):
    """Gives each block a head of its own, which learns from the network's one guess and reward.

    The head of block k is a linear layer on its output, with a convolution's maps averaged to
    4 × 4. It sees that output divided by its root mean square, or else each block would make its
    head surer by growing louder. It never guesses. It has its own p_k = softmax(h_k − θ_k), and
    treats the output layer's guess a and the reward r as :class:`Feedback` would:

        δ_k = r − p_k(a),    g_head = (onehot(a) − p_k) / (1 − p_k(a)),    Δw_ij ∝ δ_k g_i x_j

    Its credit reaches its own block alone, through feedback synapses that start at random and
    learn with the forward ones. So a block's change depends on nothing above it but a and r. After
    ``teach``, each head learns the label or the target instead. No head runs in ``eval()`` mode.

    Args:
        network: Any module with one output, or named modules to run one after another.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        blocks: The names of the modules below the output layer that get a head. By default, each
            module of a ``Sequential`` that learns, with the activations, norms and pooling that
            follow it.
        outputs: The number of output neurons, if it is not that of the last layer.

    Attributes:
        heads: The layers that read the blocks, in the order of ``blocks``.

    Example:
        >>> import torch, torch_hebb as th
        >>> from torch import nn
        >>> model = LocalHeads(nn.Sequential(
        ...     th.DilutedLinear(2, 32, activation=nn.ReLU(), seed=0),
        ...     th.DilutedLinear(32, 2, activation=th.Choice(), seed=1),
        ... ))
        >>> x, xor = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([0, 1, 1, 0])
        >>> for _ in range(300):
        ...     th.reinforce(model, model(x).argmax(1) == xor)
        >>> model.eval()(x).argmax(1)
        tensor([0, 1, 1, 0])
    """

    def __init__(
        self,
        network: nn.Module | dict[str, nn.Module],
        *,
        rule: Rule | None = None,
        blocks: BlockNames | None = None,
        outputs: int | None = None,
    ) -> None:
        super().__init__(network, rule=rule, blocks=blocks)
        if hasattr(self, "heads"):
            raise ValueError("the name 'heads' belongs to LocalHeads; rename that module")
        route = self.prepare()
        self.outputs = route.count_outputs(outputs)
        for layer in route.returning:  # an earlier wrapper may have mirrored them
            layer.feedback = None
        self.heads = Auxiliary(map(self._head, route.blocks)).train(self.training)
        self.prepare()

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

    def connect(self, route: Route) -> None:
        for layer in (*route.returning, *route.auxiliary):
            if layer.feedback is None:
                layer.feedback = random_feedback(layer, START)

    def assign(self, assignment: Assignment) -> None:
        assignment.propagate(self.send_back)
        for summary in assignment.summaries():
            head, features = cast(DilutedLinear, self.heads[summary.place]), summary.features
            size = (features.square().mean(-1, keepdim=True) + FLOOR).sqrt()
            local, call, credit = assignment.answered_by(head, features / size)
            local.learn(call, credit)
            credit, seen = cast(Tensor, self.send_back(call, credit)), call.record.pre
            # The head cannot see the size, so no credit asks for another.
            credit = (credit - seen * (credit * seen).mean(-1, keepdim=True)) / size
            local.propagate_from(summary, credit, self.send_back)
