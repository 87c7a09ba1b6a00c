"""The part of a layer that owns its synapses: their tensors, constraints and first weights."""

import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional import compressed
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import arguments
from torch_hebb.nn.arguments import Bounds, Device, Excitatory
from torch_hebb.synapses import constraints
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.vacancies import Vacancies
from torch_hebb.synapses.wiring import Wiring, laid_out, shaped

BOUND_BUFFERS = "lower_bound", "upper_bound"
OPTIONAL_BUFFERS = "feedback", "excitatory", *BOUND_BUFFERS


class Blueprint(NamedTuple):
    """The arguments from which a layer on the meta device is built later."""

    wiring: Wiring
    threshold: float | Tensor
    active_inputs: float | Tensor | None
    random_state: int
    bounds: Bounds = None
    excitatory: Tensor | None = None


class WiredModule(nn.Module):
    """Neurons and their incoming synapses, in dense or sparse storage.

    Attributes:
        weight: A frozen parameter, ``(out, in, ...)``; in a sparse layer, one value a synapse.
        cost: c_ij, shaped like ``weight``, or None for 1 everywhere.
        excitatory: One bool for each presynaptic neuron or channel, or None if signs are free.
        bounds: The two bounds that all synapses share, infinite where there is none; or None.
        lower_bound: The lower bound of each synapse, shaped like ``weight``, or None.
        upper_bound: The upper bound of each synapse, likewise.
        threshold: θ, one value for each neuron.
        active_inputs: What the rates are divided by, one value for each neuron.
        shape: The shape of the weights in dense form.
        feedback: The weights of the feedback synapses that :class:`Feedback` adds, or None.
        fixed_feedback: Whether those stay as they are while the forward weights learn.
    """

    weight: nn.Parameter
    cost: Tensor | None
    excitatory: Tensor | None
    bounds: tuple[float, float] | None
    lower_bound: Tensor | None
    upper_bound: Tensor | None
    threshold: Tensor
    active_inputs: Tensor
    random_state: Tensor
    row_pointers: Tensor
    columns: Tensor
    feedback: Tensor | None
    groups = 1
    fixed_feedback = False

    def __init__(
        self,
        wiring: Wiring,
        *,
        threshold: float | Tensor,
        active_inputs: float | Tensor | None,
        noise: float,
        bounds: Bounds,
        excitatory: Excitatory,
        seed: int | None,
    ) -> None:
        """Check the arguments. A subclass calls :meth:`_build` once it can tell its coding."""
        super().__init__()
        self.shape, self.sparse = wiring.shape, wiring.sparse
        self.noise = check_number("noise", noise, 0)
        self.vacancies = Vacancies(diagonal=wiring.diagonal, recount=active_inputs is None)
        # These become buffers when they are set, since torch.export miscounts those that are None.
        vars(self).update(dict.fromkeys(("bounds", *OPTIONAL_BUFFERS)))
        signs = constraints.check_excitatory(excitatory, self.groups * self.shape[1])
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        # Hashed, so that layers with consecutive seeds do not share draws.
        start = random.Random(check_count("seed", seed, least=0)).getrandbits(62)
        self._unbuilt: Blueprint | None = Blueprint(
            wiring, threshold, active_inputs, start, bounds, signs
        )

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Add what a layer that was pickled by an earlier release lacks."""
        super().__setstate__(stored)
        vars(self).update({name: None for name in OPTIONAL_BUFFERS if not hasattr(self, name)})
        if "vacancies" not in stored:
            self.vacancies = Vacancies(diagonal=self.shape[0] != self.shape[1])
            if self._unbuilt is not None:
                self._unbuilt = self._unbuilt._replace(bounds=self.bounds)
            self._survey()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds":
            self._constrain(value, self.excitatory)
        elif name == "excitatory":
            signs = constraints.check_excitatory(value, self.groups * self.shape[1])
            self._check_room(signs=None if signs is None else signs.to(self.weight.device))
            self._set_optional(name, signs)
        else:
            super().__setattr__(name, value)

    @property
    def mask(self) -> Tensor:
        """Which synapses exist: a bool buffer, or in a sparse layer a sparse tensor made anew."""
        if self.sparse and isinstance(synapses := self.synapses, SparseSynapses):
            return synapses.to_coo(self._existing_entries())
        return self._buffer("mask")

    @property
    def plastic(self) -> Tensor:
        """Which synapses learn: a bool buffer that is shaped like ``weight``."""
        self._notice_new_synapses()
        return self._buffer("plastic")

    @property
    def synapses(self) -> Synapses:
        """The per-synapse tensors, with the operations that depend on how they are stored."""
        if self.sparse:
            return self._view(SparseSynapses, self.row_pointers, self.columns, self.shape[1])
        return self._view(DenseSynapses, self._buffer("mask"), self.groups)

    @property
    def feedback_synapses(self) -> Synapses:
        """The feedback synapses, which have the wiring and the constraints of the forward ones."""
        if self.feedback is None:
            raise RuntimeError(f"{self.label} has no feedback synapses; wrap it in th.Feedback")
        return self.synapses.with_weight(self.feedback)

    @property
    def coding(self) -> Coding:
        """Whether the layer's states are 0/1 or ±1."""
        return Coding.BINARY

    @property
    def label(self) -> str:
        """How messages name the layer."""
        return f"the {type(self).__name__} of shape {self.shape}"

    def _buffer(self, name: str) -> Any:
        """Return a buffer several times as fast as ``nn.Module.__getattr__`` does."""
        try:
            return self._buffers[name]
        except KeyError:
            return nn.Module.__getattr__(self, name)

    def _view(self, kind: Callable[..., Synapses], *layout: Any) -> Synapses:
        return kind(
            self.weight,
            self.plastic,
            self._buffer("cost"),
            *layout,
            signs=self.excitatory,
            bounds=self.bounds,
            lower_bound=self.lower_bound,
            upper_bound=self.upper_bound,
            noise=self.noise,
            generator=self._generator,
            threshold=self._buffer("threshold"),
            feedback=None if self.fixed_feedback else self.feedback,
            label=self.label,
        )

    def _existing_entries(self) -> Tensor:
        """Return which entries of sparse storage are synapses."""
        return torch.ones_like(self.plastic)

    def _as_matrix(self, values: Tensor) -> Tensor:
        """Return per-synapse values as a dense or CSR ``(out, in)`` tensor, without a copy."""
        synapses = self.synapses
        return synapses.to_csr(values) if isinstance(synapses, SparseSynapses) else values

    def _mask_matrix(self) -> Tensor:
        return self._as_matrix(torch.ones_like(self.plastic)) if self.sparse else self.mask

    def _set_optional(self, name: str, values: Tensor | None) -> None:
        delattr(self, name)
        if values is None:
            vars(self)[name] = None
        else:
            self.register_buffer(name, values.to(self.weight.device))

    def _build(self, blueprint: Blueprint, device: torch.device, dtype: torch.dtype) -> None:
        """Make the tensors. On the meta device they are placeholders, and the blueprint stays."""
        wiring, threshold, active_inputs, start, bounds, signs = blueprint
        meta, self.vacancies.waiting = device.type == "meta", None
        self.register_buffer("random_state", torch.tensor(start, device=device))
        buffers = (
            wiring.placeholders() if meta else wiring.buffers(self._generator("cpu"), device, dtype)
        )
        for name, buffer in buffers.items():
            cast = dtype if name == "cost" else None
            self.register_buffer(name, None if buffer is None else buffer.to(device, cast))
        self.weight = nn.Parameter(torch.zeros_like(self.plastic, dtype=dtype), requires_grad=False)

        def register(name: str, values: float | Tensor, kind: torch.dtype) -> None:
            vector = arguments.per_neuron(name, values, self.shape[0])
            self.register_buffer(name, vector.to(kind).to(device))

        register("threshold", threshold, dtype)
        if active_inputs is None:
            active_inputs = 1.0 if meta else self._expected_active_inputs()
        register("active_inputs", active_inputs, torch.promote_types(dtype, torch.float32))
        self._set_optional("excitatory", signs)
        self._constrain(bounds, self.excitatory)
        if not meta:
            if not (self.active_inputs > 0).all():
                raise ValueError(f"active_inputs must be positive, got {active_inputs}")
            if not (self.sparse or wiring.plastic is None or isinstance(wiring.plastic, bool)):
                given = compressed.densify(shaped("plastic", wiring.plastic, self.shape))
                self.vacancies.close(self.mask, given.bool())
            if wiring.plastic is not False:
                self._survey()
            self._unbuilt = None
            self.reset_parameters()

    def _constrain(self, bounds: Bounds, signs: Tensor | None) -> None:
        """Set the bounds, or refuse them and change nothing."""
        shared, own = [-math.inf, math.inf], dict[str, Tensor | None].fromkeys(BOUND_BUFFERS)
        for side, bound in enumerate(constraints.check_bounds(bounds, self.shape)):
            if not isinstance(bound, Tensor):
                shared[side] = bound
            elif self.weight.is_meta:
                own[BOUND_BUFFERS[side]] = torch.empty_like(self.weight)
            else:
                values = laid_out(bound, self._mask_matrix().cpu())
                own[BOUND_BUFFERS[side]] = torch.empty_like(self.weight).copy_(values)
        pair = None if bounds is None or all(side is None for side in bounds) else tuple(shared)
        self._check_room(signs=signs, bounds=pair, **own)
        vars(self)["bounds"] = pair
        for (name, each), infinite in zip(own.items(), (-math.inf, math.inf), strict=True):
            self._set_optional(name, None if each is None else each.where(each == each, infinite))

    def _check_room(self, **limits: Any) -> None:
        if not self.weight.is_meta:
            constraints.check_room(replace(self.synapses, **limits))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        counts = self.active_inputs
        super()._apply(fn, recurse)
        if self.active_inputs.dtype.itemsize < 4:  # half precision cannot hold a large count
            self.active_inputs = counts.to(self.active_inputs.device, torch.float32)
        return self

    def _expected_active_inputs(self) -> Tensor:
        fan_in = self.synapses.count(self.plastic).cpu().double()
        # The layer's mean serves all neurons, as in the papers, but hubs would overshoot with it.
        fan_in = (fan_in / 2).clamp(min=max(float(fan_in.mean()), 1))
        return fan_in if self.coding is Coding.BIPOLAR else fan_in / 2

    def _survey(self) -> None:
        if self.sparse or self.mask.is_meta:
            self.vacancies.waiting = None
        else:
            self.vacancies.survey(self.mask, self._buffer("plastic"))

    def _notice_new_synapses(self, *, thorough: bool = False) -> None:
        """Make the synapses plastic that the user has added to the mask.

        Args:
            thorough: Look even if torch knows of no write, as one through NumPy leaves no mark.
        """
        vacancies = self.vacancies
        if vacancies.waiting is None or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return
        mask = self._buffer("mask")
        if (vacancies.may_be_filled(mask) or (thorough and mask.is_cpu)) and (
            mask.shape == self.shape and (added := vacancies.filled(mask)) is not None
        ):
            self._admit(added)

    def _admit(self, added: Tensor) -> None:
        plastic = self._buffer("plastic")
        if (plastic & added).any():  # it was written along with the mask, as DDP does at its start
            self._survey()
        elif plastic.any() or not (self.mask & ~added).any():  # a frozen layer stays frozen
            with self._recounting():
                plastic |= added

    @contextmanager
    def _recounting(self) -> Iterator[None]:
        """Let ``active_inputs`` follow a change of the wiring, unless the user has chosen it."""
        counts = self.active_inputs
        follows = self.vacancies.recount and counts.equal(self._expected_active_inputs().to(counts))
        yield
        if follows:
            counts.copy_(self._expected_active_inputs())

    def check_writable(self) -> None:
        """Refuse to change a ``weight`` that is computed from other tensors."""
        if "weight" not in self._parameters and "weight" not in self._buffers:
            raise RuntimeError(
                f"the weight of {self.label} is computed from other tensors, as by a "
                "parametrization or weight_norm, so a change of it would be lost; remove that, "
                "and constrain the weights with bounds=, excitatory= or a rule such as Oja's"
            )

    def _value_for_new_synapses(self, name: str) -> float:
        """Return a cost or a bound where none is stored: the median cost, or the tightest bound."""
        summary = {"cost": "median", "lower_bound": "max", "upper_bound": "min"}[name]
        values = getattr(self, name)
        return float(getattr(values, summary)()) if values.numel() else float(name == "cost")

    def _initial_weight(self, generator: torch.Generator) -> Tensor:
        """Return normal weights that turn inputs of order one into potentials of order one."""
        weight = self.weight.detach().to("cpu", torch.float32)  # no copy, if that is what it is
        return weight.normal_(0, self._mean_fan_in() ** -0.5, generator=generator)

    def _mean_fan_in(self) -> float:
        synapses = self.weight.numel() if self.sparse else int(self.mask.count_nonzero())
        return max(synapses / self.shape[0], 1)

    def _conform(self, weights: Tensor) -> None:
        """Give freshly drawn weights their signs, their bounds and the mask, in place."""
        synapses = self.synapses.with_weight(weights)
        if synapses.signs is not None:
            weights.copy_(constraints.balanced(synapses))
        synapses.confine(weights).copy_(synapses.conducting())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights from the layer's own generator. The wiring stays."""
        if self.weight.is_meta:
            return
        if self._unbuilt is not None:  # made on the meta device, and brought here by to_empty()
            self._build(self._unbuilt, self.weight.device, self.weight.dtype)
            return
        self.check_writable()
        self._conform(self.weight.copy_(self._initial_weight(self._generator("cpu"))))
        if self.feedback is not None:
            self.reset_feedback()

    @torch.no_grad()
    def reset_feedback(self) -> None:
        """Draw feedback weights that are independent of the forward ones.

        Those that learn start a tenth as large, so that what they learn soon outweighs the draw.
        """
        size = 1.0 if self.fixed_feedback else 0.1
        draws = torch.randn(self.weight.shape, generator=self._generator("cpu"), device="cpu")
        draws = draws.mul_(size * self._mean_fan_in() ** -0.5).to(self.weight)
        self._conform(draws)
        self._set_optional("feedback", draws)

    def set_feedback(self, weights: Tensor) -> None:
        """Give the layer feedback synapses with these weights, within its signs and bounds."""
        synapses = self.synapses.with_weight(weights.detach().clone())
        synapses.confine(synapses.weight)
        self._set_optional("feedback", synapses.conducting())

    def next_seed(self) -> int:
        """Advance the layer's random state, and return a seed for one round of draws.

        The state is a counter in a buffer, so it is saved, copied, moved between devices and
        shared between processes like any other.
        """
        return int(self.random_state.add_(1))

    def _generator(self, device: Device = None) -> torch.Generator:
        return torch.Generator(device or self.weight.device).manual_seed(self.next_seed())
