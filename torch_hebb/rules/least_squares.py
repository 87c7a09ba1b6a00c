"""The online rule for the read-out of a reservoir, whose inputs are strongly correlated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule

COARSEST = 0.05
"""The limit on precision × condition number. At it, rounding moves the outputs by about 0.1%."""


@dataclass(frozen=True)
class RecursiveLeastSquares(Rule):
    """The delta rule on inputs that are whitened by all inputs so far.

        P⁻¹ ← λ P⁻¹ + x xᵀ,    Δw_ij = η m_i (P x)_j

    Pass each neuron's error, target − output, to :func:`modulate` as m, or ``teach`` the target to
    a wrapper that ends in the layer. After every update the weights and thresholds of a linear
    layer are then those of ridge regression on all samples so far, shrunk toward their initial
    values. The layer keeps a square root S of P = S Sᵀ, which stays accurate at small penalties.
    That is one number for each pair of inputs, so the rule is not local; the local delta rule is
    :class:`ThreeFactor`. Absent and fixed synapses are left out of P, and neurons that differ in
    them have a P each.

    Args:
        rate: η. Only 1 gives least squares.
        ridge: The penalty of the regression; P starts as the unit matrix divided by it. One that is
            too small for the precision of the layer is refused.
        forgetting: λ, by which every step multiplies the weight of all earlier ones. Below 1, the
            layer follows a target that changes, and remembers about 1 / (1 − λ) steps. The penalty
            is renewed where it fades, so P stays bounded for inputs that are silent.

    Example:
        >>> import torch, torch_hebb as th
        >>> rule = RecursiveLeastSquares(ridge=1e-6)
        >>> layer = th.DilutedLinear(1, 1, activation=torch.nn.Identity(), hebbian=rule).double()
        >>> for x in torch.tensor([[1.0], [2.0]]):
        ...     th.modulate(layer, 3 * x - 1 - layer(x))
        >>> round(layer.weight.item(), 3), round(layer.threshold.item(), 3)
        (3.0, 1.0)
    """

    rate: float = 1.0
    ridge: float = 0.01
    forgetting: float = 1.0
    scaled: ClassVar[bool] = False
    local: ClassVar[bool] = False
    ordered: ClassVar[bool] = True
    corrective: ClassVar[bool] = True
    biased: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("ridge", self.ridge) <= 0:
            raise ValueError(f"ridge must be positive, got {self.ridge}")
        if not 0 < check_number("forgetting", self.forgetting) <= 1:
            raise ValueError(
                f"forgetting must be above 0 and at most 1, which forgets nothing, got "
                f"{self.forgetting}"
            )

    def factors(self, activity: Activity) -> list[Factors]:
        x, (inputs, groups), terms = _with_constant(activity), _wirings(activity), []
        recency, _ = self._recency(activity)
        for group, (own, root) in enumerate(zip(inputs, self._roots(activity), strict=True)):
            whitened = torch.zeros_like(x)
            whitened[:, own] = recency * (x[:, own] @ root) @ root.T
            whitened = whitened.to(activity.pre)
            post = (groups == group).to(activity.post).expand(activity.post.shape)
            terms.append(Factors(post=post, pre=whitened[:, :-1], bias=whitened[:, -1:]))
        return terms

    def next_traces(self, activity: Activity) -> Mapping[str, Tensor]:
        (inputs, _), roots = _wirings(activity), self._roots(activity)
        if inputs.all():
            return {"root": roots[0].to(activity.pre)}
        # The rows of every S in one matrix, with each column at the place of its input.
        rows = inputs.repeat_interleave(inputs.sum(1), 0)
        values = torch.cat([root.flatten() for root in roots])
        stacked = values.new_zeros(rows.shape).masked_scatter_(rows, values)
        return {"root": stacked.to(activity.pre), "inputs": inputs.to(activity.pre)}

    def _recency(self, activity: Activity) -> tuple[Tensor | float, float]:
        """Return what is left of each row's weight at the end of the batch, and of earlier ones."""
        if self.forgetting == 1:
            return 1.0, 1.0
        counted = _weights(activity).view(-1, activity.streams).any(1)
        ages = (counted.sum() - counted.cumsum(0)).repeat_interleave(activity.streams)
        return self.forgetting ** ages.double()[:, None], self.forgetting ** int(counted.sum())

    def _roots(self, activity: Activity) -> list[Tensor]:
        """Return S with this batch in it, for each wiring."""
        recency, left = self._recency(activity)
        x = _with_constant(activity) * (_weights(activity) * recency).sqrt()
        roots = []
        for own in _wirings(activity)[0]:
            roots.append(self._advanced(self._kept(activity.traces, own), x[:, own], left))
            self._check_precision(roots[-1], x[:, own], activity.pre.dtype)
        return roots

    def _check_precision(self, root: Tensor, x: Tensor, dtype: torch.dtype) -> None:
        condition = torch.linalg.vector_norm(x) * root.square().sum(1).max().sqrt()
        if condition * torch.finfo(dtype).eps > COARSEST:
            cure = "" if dtype is torch.float64 else ", or call double() on the model"
            raise ValueError(
                f"ridge={self.ridge:g} is too small for inputs that are this strongly correlated: "
                f"in {dtype}, rounding would decide the weights. Raise it{cure}"
            )

    def _kept(self, traces: Mapping[str, Tensor], own: Tensor) -> Tensor:
        """Return the S of some inputs. It starts anew if one of them has only now been wired."""
        if "root" in traces:
            inputs = traces["inputs"].cpu().bool() if "inputs" in traces else own[None] | True
            sizes = inputs.sum(1)
            if (covering := (inputs >= own).all(1)).any():
                index = int(sizes.where(covering, len(own) + 1).argmin())
                rows = traces["root"].split(sizes.tolist())[index].cpu().double()
                root, staying = rows[:, inputs[index]], own[inputs[index]]
                return root if staying.all() else _root_for(root.inverse()[:, staying])
        return torch.eye(int(own.sum()), dtype=torch.float64, device="cpu") * self.ridge**-0.5

    def _advanced(self, root: Tensor, x: Tensor, left: float) -> Tensor:
        """Return the root of (left · P⁻¹ + xᵀ x)⁻¹, and renew a penalty that has halved."""
        if left < 1 and root.square().sum(1).max() * self.ridge > 2 * left:
            penalty = torch.eye(len(root)).to(x) * (self.ridge / 2) ** 0.5
            return _root_for(torch.cat([left**0.5 * root.inverse(), x, penalty]))
        root = root * left**-0.5
        # S shrinks along each direction that the whitened samples span, as in Potter's update.
        _, sizes, directions = torch.linalg.svd(x @ root, full_matrices=False)
        shrinkage = 1 - (1 + sizes.square()).rsqrt()
        return root - (root @ directions.T * shrinkage) @ directions


def _root_for(samples: Tensor) -> Tensor:
    """Return an S with S Sᵀ = (samplesᵀ samples)⁻¹, without forming that product."""
    return torch.linalg.qr(samples, mode="r").R.inverse()


def _wirings(activity: Activity) -> tuple[Tensor, Tensor]:
    """Return the different sets of inputs that neurons learn from, and the index of each's set."""
    pre, neurons = activity.pre, activity.post.shape[1]
    width = pre.shape[1]
    if (activity.plastic_sum(pre.new_ones(1, width)) == width).all():
        inputs = torch.ones(1, width + 1, dtype=torch.bool, device="cpu")
        return inputs, torch.zeros(neurons, dtype=torch.long, device="cpu")
    learning = activity.plastic_sum(torch.eye(width).to(pre)).T.cpu() > 0
    return F.pad(learning, (0, 1), value=True).unique(dim=0, return_inverse=True)


def _weights(activity: Activity) -> Tensor:
    weights = activity.pre.new_ones(len(activity.pre), 1)
    return (weights if activity.weights is None else activity.weights).cpu().double()


def _with_constant(activity: Activity) -> Tensor:
    """Return the inputs, with one that is always on for the threshold.

    They are in double precision, and on the CPU because some devices lack it.
    """
    return F.pad(activity.pre.cpu().double(), (0, 1), value=1)
