"""Credit assignment by fixed random synapses from the output to every block."""

import torch
from torch import nn

from torch_hebb.learning.credit import (
    Assignment,
    BlockNames,
    CreditScheme,
    Rewiring,
    Route,
    random_feedback,
)
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.base import Rule


class DirectFeedback(CreditScheme):
    """Sends the output's credit straight to each block, through fixed random synapses.

    With δ and g_output as under :class:`Feedback`, the neurons of block k get

        g_k = (g_output B_k) · slope,    Δw_ij ∝ δ g_i x_j

    This is Nøkland, *Direct feedback alignment provides learning in deep neural networks* (2016),
    from a reward. B_k reaches a convolution's maps on a grid of 4 × 4. Within a block of several
    layers, credit passes by fixed random synapses too. No feedback synapse ever learns.

    Args:
        network: Any module with one output, or named modules to run one after another.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        blocks: The names of the modules below the output layer whose outputs get credit. By
            default, each module of a ``Sequential`` that learns, with the activations, norms and
            pooling that follow it.
        outputs: The number of output neurons, if it is not that of the last layer.

    Example:
        >>> import torch, torch_hebb as th
        >>> from torch import nn
        >>> model = DirectFeedback(nn.Sequential(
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
        route = self.prepare()
        self.outputs = route.count_outputs(outputs)
        for layer in route.returning:  # an earlier wrapper may have aligned them
            layer.feedback = random_feedback(layer)
        for place, block in enumerate(route.blocks):
            generator, shape = block.layer.generator("cpu"), (self.outputs, block.features)
            draws = torch.randn(shape, generator=generator, device="cpu") * block.features**-0.5
            self.register_buffer(f"direct_{place}", draws.to(block.layer.weight))

    def connect(self, route: Route) -> None:
        for layer in route.returning:
            if layer.feedback is None:
                layer.feedback = random_feedback(layer)

    def assign(self, assignment: Assignment) -> None:
        credit = assignment.output_credit(self.outputs)
        assignment.propagate(self.send_back)
        for summary in assignment.summaries():
            synapses = self.get_buffer(f"direct_{summary.place}")
            assignment.propagate_from(summary, credit @ synapses.to(credit), self.send_back)

    def rewired(self, layer: PlasticLayer, rewiring: Rewiring) -> None:
        """Draw the new feedback synapses, as at zero they would stay silent."""
        if layer.feedback is not None:
            layer.feedback.copy_(random_feedback(layer).where(rewiring.grown, layer.feedback))
