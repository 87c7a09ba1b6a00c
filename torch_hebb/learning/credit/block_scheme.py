"""The base of the schemes that give each block credit of its own."""

from collections.abc import Sequence

from torch import nn

from torch_hebb.learning.credit.assignment import Assignment
from torch_hebb.learning.credit.blocks import Block, BlockNames
from torch_hebb.learning.credit.ends import Summary
from torch_hebb.learning.credit.route import Route
from torch_hebb.learning.credit.scheme import CreditScheme
from torch_hebb.rules.base import Rule
from torch_hebb.synapses.feedback import random_feedback


class BlockScheme(CreditScheme):
    """A credit scheme that cuts a network into blocks, between which nothing passes back.

    Within a block, credit passes by random feedback synapses, which replace any that it had. To
    write one, implement :meth:`equip` and :meth:`assign_block`.

    Args:
        network: Any module with one output, or named modules to run one after another.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        blocks: The names of the modules below the output layer at which blocks end. By default,
            each module of a ``Sequential`` that learns is one, with the activations, norms and
            pooling that follow it.
        outputs: The number of output neurons, if it is not that of the last layer.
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
        route = self.prepare()
        self.outputs = route.count_outputs(outputs)
        for layer in route.returning:  # an earlier wrapper may have aligned them
            layer.feedback = None
        self.equip(route.blocks)
        self.connect(route)
        self.prepare()

    def equip(self, blocks: Sequence[Block]) -> None:
        """Make the synapses that are to give the blocks their credit. It is called once."""

    def assign_block(self, assignment: Assignment, summary: Summary) -> None:
        """Give one block its credit, by ``assignment.propagate_from``."""
        raise NotImplementedError(f"{type(self).__name__} must implement assign_block")

    def connect(self, route: Route) -> None:
        for layer in (*route.returning, *route.auxiliary):
            if layer.feedback is None:
                # Those that learn start small, so that what they learn soon outweighs the draw.
                layer.feedback = random_feedback(layer, 0.1 if self.moves_feedback else 1.0)

    def assign(self, assignment: Assignment) -> None:
        assignment.propagate(self.send_back)
        for summary in assignment.summaries():
            self.assign_block(assignment, summary)
