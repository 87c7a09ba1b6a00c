"""The one owner of a layer's wiring, and of every tensor with a value for each synapse."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self
from weakref import WeakSet

import torch
from torch import Tensor, nn

from torch_hebb import _host
from torch_hebb._checks import check_number
from torch_hebb.functional import compressed
from torch_hebb.rules.transform import State, Transform
from torch_hebb.synapses import bitwise, constraints
from torch_hebb.synapses.base import PER_SYNAPSE, Synapses
from torch_hebb.synapses.constraints import Bounds, Excitatory
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.rewiring import Follower, Rewiring
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.vacancies import Vacancies
from torch_hebb.synapses.wiring import Wiring, as_flags, laid_out, shaped

INDICES = "row_pointers", "columns"
"""The wiring of sparse storage. These are no buffers, because weight averaging would blend them."""

OF_SLOTS: dict[str, Callable[[Tensor], Tensor]] = {
    "cost": torch.median,
    "lower_bound": torch.max,
    "upper_bound": torch.min,
}
"""What dense storage also keeps for absent synapses, and how a value is chosen where it has not."""


def _optional(name: str) -> Any:
    """Return the attribute of a buffer that may be lacking. torch.export miscounts one of None."""
    return property(lambda store: store._buffers.get(name))


class SynapseStore(nn.Module):
    """Masked weights in dense or sparse storage, with all that belongs to each of their synapses.

    Attributes:
        shape: The shape of the weights in dense form.
        weight: A frozen parameter, ``(out, in, ...)``; in sparse storage, one value a synapse.
        cost: c_ij, shaped like ``weight``, or None for 1 everywhere.
        excitatory: One bool for each presynaptic neuron or channel, or None if signs are free.
        bounds: The two bounds that all synapses share, infinite where there is none; or None.
        lower_bound: The lower bound of each synapse, shaped like ``weight``, or None.
        upper_bound: The upper bound of each synapse, likewise.
        feedback: The weights of the feedback synapses that a credit scheme adds, or None.
        states: What the rules and the transforms keep, such as ``states["hebbian"]`` for the
            Hebbian rule's traces and ``states["hebbian.Normalize"]`` for a transform of it.
    """

    weight: nn.Parameter
    bounds: tuple[float, float] | None = None
    random_state: Tensor
    row_pointers: Tensor
    columns: Tensor
    cost, feedback, excitatory = _optional("cost"), _optional("feedback"), _optional("excitatory")
    lower_bound, upper_bound = _optional("lower_bound"), _optional("upper_bound")
    groups = 1

    def __init__(self, wiring: Wiring, noise: float) -> None:
        super().__init__()
        self.shape, self.sparse, self.noise = wiring.shape, wiring.sparse, noise
        self.states: dict[str, State] = {}
        self.vacancies = Vacancies(diagonal=wiring.diagonal)
        self._transforms: dict[str, Transform] = {}
        self._followers: WeakSet[Follower] = WeakSet()

    def _build_synapses(
        self, wiring: Wiring, start: int, device: torch.device, dtype: torch.dtype
    ) -> None:
        """Make the tensors, with weights of zero. On the meta device they are placeholders."""
        self.register_buffer("random_state", torch.tensor(start, device=device))
        meta, self.vacancies.waiting = device.type == "meta", None
        made = (
            wiring.placeholders() if meta else wiring.buffers(self.generator("cpu"), device, dtype)
        )
        for name, each in made.items():
            self._put(
                name, None if each is None else each.to(device, dtype if name == "cost" else None)
            )
        self.weight = nn.Parameter(torch.zeros_like(self.plastic, dtype=dtype), requires_grad=False)
        if not (meta or self.sparse or isinstance(wiring.plastic, bool | None)):
            given = compressed.densify(shaped("plastic", wiring.plastic, self.shape))
            self.vacancies.close(self.mask, given.bool())
        if wiring.plastic is not False:
            self._survey()

    # Reading

    @property
    def label(self) -> str:
        """How messages name the layer."""
        return f"the {type(self).__name__} of shape {self.shape}"

    @property
    def mask(self) -> Tensor:
        """Which synapses exist: a bool buffer, or in a sparse layer a sparse tensor made anew."""
        if self.sparse and isinstance(synapses := self.synapses, SparseSynapses):
            return synapses.to_coo(self._existing())
        return self.tensor("mask")

    @property
    def plastic(self) -> Tensor:
        """Which synapses learn: a bool buffer that is shaped like ``weight``."""
        if self.vacancies.waiting is not None:
            self._notice_new_synapses()
        return self.tensor("plastic")

    @property
    def any_plastic(self) -> bool:
        """Whether any synapse is plastic."""
        flags, vacancies = _host.array(self.tensor("plastic")), self.vacancies
        if flags is None or not flags.size:
            return self.plastic.is_meta or _host.known(self.plastic, bitwise.anywhere)
        if not flags.item(vacancies.witness % flags.size):
            self._notice_new_synapses()
            vacancies.witness = int(flags.argmax())
        return bool(flags.item(vacancies.witness % flags.size))

    @property
    def synapses(self) -> Synapses:
        """The tensors as a value, with the operations that depend on how they are stored."""
        if self.sparse:
            return self._view(SparseSynapses, self.row_pointers, self.columns, self.shape[1])
        return self._view(DenseSynapses, self.tensor("mask"), self.groups)

    def _view(self, kind: Callable[..., Synapses], *layout: object) -> Synapses:
        buffers = self._buffers
        return kind(
            *(self.tensor("weight"), self.plastic, buffers.get("cost"), *layout),
            signs=buffers.get("excitatory"),
            bounds=self.bounds,
            lower_bound=buffers.get("lower_bound"),
            upper_bound=buffers.get("upper_bound"),
            noise=self.noise,
            generator=self.generator,
            threshold=self._learning_threshold(),
            feedback=buffers.get("feedback"),
            label=self.label,
        )

    def _learning_threshold(self) -> Tensor | None:
        return None

    def _existing(self) -> Tensor:
        """Return which entries of the storage are synapses."""
        return torch.ones_like(self.tensor("plastic")) if self.sparse else self.tensor("mask")

    def tensor(self, name: str) -> Any:
        """Return a buffer or a parameter several times as fast as an attribute look-up does."""
        if name in self._buffers:
            return self._buffers[name]
        if name in self._parameters:
            return self._parameters[name]
        if name in ("mask", "plastic"):  # their properties come here
            raise AttributeError(name)
        return getattr(self, name)

    def next_seed(self) -> int:
        """Advance the layer's random state, and return a seed for one round of draws."""
        return _host.next_seed(self.random_state)

    def generator(self, device: torch.device | str | None = None) -> torch.Generator:
        """Return the generator for one round of draws, from the layer's own random state."""
        return torch.Generator(device or self.weight.device).manual_seed(self.next_seed())

    def check_writable(self) -> None:
        """Refuse to change a ``weight`` that is computed from other tensors."""
        if "weight" not in self._parameters and "weight" not in self._buffers:
            raise RuntimeError(
                f"the weight of {self.label} is computed from other tensors, as by a "
                "parametrization or weight_norm, so a change of it would be lost; remove that, "
                "and constrain the weights with bounds=, excitatory= or a rule such as Oja's"
            )

    # Settings, each of which takes effect with its checks or is refused

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bounds":
            self._constrain(value, self.excitatory)
        elif name == "excitatory":
            self._set_signs(value)
        elif name == "plastic" and isinstance(value, bool):
            with self._changing_plasticity():
                self.plastic.copy_(self._existing() & value)
            self._survey()
        elif name == "plastic" and not self._are_flags(value):  # in any of the constructor's forms
            flags = laid_out(as_flags(name, value, self.shape), self.synapses.wiring().cpu())
            self._put(name, flags.to(self.weight.device) & self._existing())
        elif name in ("feedback", *OF_SLOTS):
            self._put(name, None if value is None else self._like_weight(name, value))
        else:
            value = check_number(name, value, 0) if name == "noise" else value
            super().__setattr__(name, value)

    def _are_flags(self, values: Any) -> bool:
        form = [getattr(values, name, None) for name in ("shape", "dtype", "layout")]
        return form == [self.weight.shape, torch.bool, torch.strided]

    def _put(self, name: str, values: Tensor | None) -> None:
        """Give the store one of its tensors, or take it away."""
        if name in INDICES:
            object.__setattr__(self, name, values)
        elif values is None:
            self._buffers.pop(name, None)
        else:
            self._buffers[name] = values

    def _like_weight(self, name: str, values: Tensor) -> Tensor:
        if values.shape != self.weight.shape:
            raise ValueError(
                f"{name} must have the shape {tuple(self.weight.shape)} of the weight, got "
                f"{tuple(values.shape)}"
            )
        values = values.to(self.weight.device)
        shared = not values.is_meta and values.is_set_to(self.weight)  # it would learn twice
        return values.detach().clone() if shared else values

    def _set_signs(self, excitatory: Excitatory) -> None:
        signs = constraints.check_excitatory(excitatory, self.groups * self.shape[1])
        signs = None if signs is None else signs.to(self.weight.device)
        if not self.weight.is_meta:
            constraints.check_room(replace(self.synapses, signs=signs))
        self._put("excitatory", signs)

    def _constrain(self, bounds: Bounds, signs: Tensor | None) -> None:
        """Set the bounds and the signs, or refuse them and change nothing."""
        sides = constraints.check_bounds(bounds, self.shape)
        lower, upper = (
            self._laid_out(side) if isinstance(side, Tensor) else None for side in sides
        )
        numbers = zip(sides, (-math.inf, math.inf), strict=True)
        shared = tuple(none if isinstance(side, Tensor) else side for side, none in numbers)
        limits: dict[str, Any] = {"signs": signs, "lower_bound": lower, "upper_bound": upper}
        limits["bounds"] = None if all(side is None for side in bounds or ()) else shared
        if not self.weight.is_meta:
            constraints.check_room(replace(self.synapses, **limits))
        super().__setattr__("bounds", limits["bounds"])
        self._put("excitatory", signs)
        for name, each, none in ("lower_bound", lower, -math.inf), ("upper_bound", upper, math.inf):
            self._put(name, None if each is None else each.where(each == each, none))

    def _laid_out(self, matrix: Tensor) -> Tensor:
        values = torch.empty_like(self.weight)
        if values.is_meta:
            return values
        return values.copy_(laid_out(matrix, self.synapses.wiring().cpu()))

    # Changes of the wiring and of its storage

    def follow(self, follower: Follower) -> None:
        """Have ``follower.rewired`` called after each change of the wiring.

        The link does not keep the follower alive, and is neither copied nor pickled.
        """
        self._followers.add(follower)

    def check_rewirable(self) -> None:
        """Refuse to move synapses if something that is kept for each of them could not follow."""

    def change_wiring(self, pruned: Tensor, grown: Tensor) -> Rewiring:
        """Remove and add synapses, given by their sorted flat indices in the dense form."""
        if not self.sparse:
            gone, new = (self._marked(keys) for keys in (pruned, grown))
            stays = ~(gone | new)
            return self._rewire(Rewiring(stays, stays, new))
        keys = self._keys()
        stays = torch.ones_like(keys, dtype=torch.bool)
        stays[torch.searchsorted(keys, pruned)] = False
        keys, order = torch.cat([keys[stays], grown]).sort()
        new, stays = (
            each.to(self.weight.device) for each in (order >= len(keys) - len(grown), stays)
        )
        return self._rewire(Rewiring(stays, ~new, new), keys)

    def to_sparse(self) -> Self:
        """Return a copy that stores only the synapses that exist, and learns in the same way."""
        return self._stored_as(sparse=True)

    def to_dense(self) -> Self:
        """Return a copy that stores the whole ``(out, in)`` matrix, and learns in the same way."""
        return self._stored_as(sparse=False)

    @torch.no_grad()
    def _stored_as(self, *, sparse: bool) -> Self:
        if sparse == self.sparse:
            return copy.deepcopy(self)
        if len(self.shape) > 2:
            raise ValueError(f"{self.label} shares its weights, and has no sparse form")
        self.check_writable()
        self.check_rewirable()
        mask = self.synapses.wiring()
        wiring = Wiring(
            shape=self.shape, dilution=0.0, mask=mask, plastic=None, cost=None, sparse=sparse
        )
        made: Any = wiring.buffers(torch.Generator(), self.weight.device, self.weight.dtype)
        exists = made["plastic"].to(self.weight.device)
        # The copy shares the large tensors only until it has carried them over.
        large = [self._buffers.get(name) for name in ("mask", *PER_SYNAPSE)]
        memo = {id(each): each for each in large} | {id(self.weight): copy.copy(self.weight)}
        twin = copy.deepcopy(self, memo)
        twin._change_storage(
            Rewiring(self._existing(), exists, torch.zeros_like(exists)),
            {
                name: each.to(exists.device)
                for name in ("mask", *INDICES)
                if (each := made.get(name)) is not None
            },
        )
        return twin

    def _change_storage(self, rewiring: Rewiring, wiring: Mapping[str, Tensor]) -> None:
        self.vacancies.closed = self.vacancies.waiting = None
        for name in INDICES if self.sparse else ("mask",):
            delattr(self, name)
        object.__setattr__(self, "sparse", not self.sparse)
        for name, values in wiring.items():
            self._put(name, values)
        self._carry(rewiring)

    def _rewire(self, rewiring: Rewiring, keys: Tensor | None = None) -> Rewiring:
        """Go over to a new wiring, given as keys for sparse storage, and tell the followers."""
        # In any other mode, the new tensors could not be trained, or the old ones not be written.
        mode = torch.inference_mode(self.weight.is_inference())
        with mode, torch.no_grad(), self._changing_plasticity():
            if keys is None:
                self.mask.logical_and_(rewiring.stays).logical_or_(rewiring.grown)
            else:  # the indices are replaced, since they may be those of a user's mask
                rows = compressed.compress([keys.numpy()], self.shape)
                self.row_pointers = rows.crow_indices().detach().to(self.weight.device)
                self.columns = rows.col_indices().detach().to(self.weight.device)
            self._carry(rewiring)
        for follower in list(self._followers):
            follower.rewired(self, rewiring)
        return rewiring

    def _carry(self, rewiring: Rewiring) -> None:
        """Move every per-synapse tensor. A new synapse starts as near to zero as it may."""
        weight, in_place = self.weight, rewiring.stays is rewiring.places
        gradient, weight.grad = weight.grad, None
        for name in PER_SYNAPSE:
            if (values := self.tensor(name)) is None or (in_place and name in OF_SLOTS):
                continue
            carried = rewiring.carry(values, self.value_for_new_synapses(name))
            if name == "plastic":
                carried |= rewiring.grown
            if in_place:
                values.copy_(carried)
            elif values is weight:
                weight.data = carried
            else:
                self._put(name, carried)
        weight.grad = None if gradient is None else rewiring.carry(gradient)
        self._survey()
        synapses = self.synapses
        for weights in weight, self.feedback:
            if weights is not None and synapses.is_limited:
                weights.copy_(synapses.confine(weights.clone()).where(rewiring.grown, weights))
        self._carry_states(rewiring)

    def _carry_states(self, rewiring: Rewiring) -> None:
        for key in [key for key in self.states if "." in key]:  # those of transforms
            state, transform = self.states[key], self._transforms.get(key)
            start: Mapping[str, Tensor | float]
            if transform is None:
                start = {name: 0 for name in state if state[name].shape == rewiring.stays.shape}
            else:
                weights = self.feedback if key.startswith("feedback") else self.weight
                start = {k: v for k, v in first_state(transform, weights).items() if v.ndim}
            moved = {k: rewiring.carry(state[k], fill) for k, fill in start.items() if k in state}
            self.states[key] = {**state, **moved}

    def value_for_new_synapses(self, name: str) -> float:
        """Return zero, or for a cost the median of the others, and for a bound the tightest."""
        if name not in OF_SLOTS:
            return 0.0
        values = self.tensor(name)
        return float(OF_SLOTS[name](values)) if values.numel() else float(name == "cost")

    @contextmanager
    def _changing_plasticity(self) -> Iterator[None]:
        """Surround a change of which synapses are plastic."""
        yield

    def _keys(self) -> Tensor:
        synapses = self.synapses
        assert isinstance(synapses, SparseSynapses)
        return synapses.keys().cpu()

    def _marked(self, keys: Tensor) -> Tensor:
        flags = torch.zeros(self.shape, dtype=torch.bool, device=self.weight.device)
        flags.view(-1)[keys.to(flags.device)] = True
        return flags

    def _survey(self) -> None:
        """Take the present synapses as given, and note the slots that are empty."""
        if self.sparse or self.mask.is_meta:
            self.vacancies.waiting = None
        else:
            self.vacancies.survey(self.mask, self.tensor("plastic"))

    def _notice_new_synapses(self, *, thorough: bool = False) -> Tensor | None:
        """Make the synapses plastic that the user has added to the mask, and return them.

        Args:
            thorough: Look even if torch knows of no write, as one through NumPy leaves no mark.
        """
        vacancies = self.vacancies
        if vacancies.waiting is None or torch.compiler.is_compiling() or torch.jit.is_tracing():
            return None
        mask = self.tensor("mask")
        if not (vacancies.may_be_filled(mask) or (thorough and mask.is_cpu)):
            return None
        if mask.shape != self.shape or (added := vacancies.filled(mask)) is None:
            return None
        plastic = self.tensor("plastic")
        if (plastic & added).any():  # it was written along with the mask, as DDP does at its start
            self._survey()
        elif plastic.any() or not (mask & ~added).any():  # a frozen layer stays frozen
            with self._changing_plasticity():
                plastic |= added
            self._carry_states(Rewiring(stays := ~added, stays, added))
        return added

    # Torch's protocols

    def __getstate__(self) -> dict[str, Any]:
        self._notice_new_synapses(thorough=True)
        given = {name: getattr(self.vacancies, name) for name in ("diagonal", "recount", "closed")}
        return super().__getstate__() | {"vacancies": given, "_followers": None}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        own = {"vacancies": Vacancies(**stored["vacancies"]), "_followers": WeakSet()}
        super().__setstate__(stored | own)
        self._survey()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        for name in INDICES if self.sparse else ():
            self._put(name, fn(getattr(self, name)))
        self.states = {
            key: {name: at_least_float32(values, fn) for name, values in state.items()}
            for key, state in self.states.items()
        }
        return self


def first_state(transform: Transform, weights: Tensor) -> State:
    """Return what a transform starts from, or refuse it unless it can follow the synapses."""
    weights = weights.detach().to(torch.promote_types(weights.dtype, torch.float32), copy=True)
    state = {
        name: torch.as_tensor(values, device=weights.device).clone()
        for name, values in transform.init(weights).items()
    }
    for name, values in state.items():
        if values.ndim and values.shape != weights.shape:
            raise ValueError(
                f"{type(transform).__name__}.init must return scalars and tensors of the weight's "
                f"shape {tuple(weights.shape)}, but {name!r} has the shape {tuple(values.shape)}"
            )
    return state


def at_least_float32(values: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """Move or convert a tensor as ``Module.to`` does, but not to half precision."""
    converted = convert(values)
    narrow = converted.is_floating_point() and converted.dtype.itemsize < 4
    return values.to(converted.device, torch.float32) if narrow else converted
