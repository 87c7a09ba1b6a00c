"""Eligibility traces: what each synapse would have learnt, kept until the reward comes."""

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb.learning.reinforce import plan_updates, plastic_layers
from torch_hebb.plasticity.signals import Reward, check_reward


class EligibilityTraces(nn.Module):
    """Lets a late reward reach the synapses that earned it, in any network of plastic layers.

    Each synapse holds a fading sum of what either rule has asked of it, and the reward chooses:

        e^H ← λ e^H + Δw^H,    e^A ← λ e^A + Δw^A,    Δw = r e^H + (1 − r) e^A

    This is eq. 27 of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural
    net*, with a memory; at λ = 0 it is :func:`reinforce`. The traces are buffers, twice the size of
    the weights. The state dict holds them, but not the model.

    Args:
        model: A layer, or any module that holds some.
        decay: λ in [0, 1], the share of a trace that outlasts a step.

    Example:
        >>> import torch_hebb as th
        >>> layer = th.DilutedLinear(2, 3, activation=th.KWinners(1), seed=0)
        >>> traces, (cue, distractor) = EligibilityTraces(layer, decay=0.9), torch.eye(2)
        >>> for _ in range(20):
        ...     choice = layer(cue).argmax()
        ...     traces.record()
        ...     _ = layer(distractor)
        ...     traces.record()
        ...     traces.reinforce(choice == 2)
        ...     traces.reset()
        >>> layer(cue).argmax()
        tensor(2)
    """

    def __init__(self, model: nn.Module, decay: float = 0.9) -> None:
        super().__init__()
        self.decay = check_number("decay", decay, 0, 1)
        # A plain list, so that the layers do not become submodules.
        self._layers = [layer for layer in plastic_layers(model).values() if layer.learns]
        for index, layer in enumerate(self._layers):
            dtype = torch.promote_types(layer.weight.dtype, torch.float32)
            for slot in layer.rules:
                self.register_buffer(f"{slot}_{index}", torch.zeros_like(layer.weight, dtype=dtype))

    def _traces(self, index: int) -> tuple[Tensor, Tensor]:
        return self.get_buffer(f"hebbian_{index}"), self.get_buffer(f"anti_hebbian_{index}")

    @torch.no_grad()
    def record(self) -> None:
        """Let the traces fade by one step, and add the last forward pass. No weight moves."""
        rewarded = plan_updates(dict.fromkeys(self._layers, 1.0), 1.0)
        asked = {update.layer: (update, update.layer.plan_update(0.0)) for update in rewarded}
        for index, layer in enumerate(self._layers):
            if layer.training:
                for trace in self._traces(index):
                    trace.mul_(self.decay)
            if layer in asked:
                for trace, update in zip(self._traces(index), asked[layer], strict=True):
                    trace.add_(update.change())
                asked[layer][0].keep_traces()

    @torch.no_grad()
    def reinforce(self, reward: Reward) -> None:
        """Change the weights by the traces, which stay. Layers in ``eval()`` mode do not change.

        Args:
            reward: One number in [0, 1], as a trace has summed over the samples of its batches.
        """
        reward = check_reward(reward)
        if isinstance(reward, Tensor) and reward.numel() != 1:
            raise ValueError(
                f"traces take one reward for all that they hold, got {reward.numel()}; record one "
                "episode at a time"
            )
        if self._layers and not any(layer.training for layer in self._layers):
            self._layers[0].check_training()
        for index, layer in enumerate(self._layers):
            if layer.training:
                hebbian, anti_hebbian = self._traces(index)
                layer.apply_change(torch.lerp(anti_hebbian, hebbian, float(reward)))

    def reset(self) -> None:
        """Clear the traces, as at the end of an episode."""
        for trace in self.buffers():
            trace.zero_()

    def extra_repr(self) -> str:
        return f"decay={self.decay}"
