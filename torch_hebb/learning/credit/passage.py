"""How credit passes through one module, and the registry of the modules that it can pass."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

from torch import Tensor, nn

from torch_hebb.learning.planning import Scales
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Rule

SendBack = Callable[[Any, Tensor, Tensor, Tensor], Tensor]
"""From a module, its input, its output and the credit of its output to the credit of its input."""

Kind = TypeVar("Kind", bound=type["Passage"])


class Teaching(NamedTuple):
    """What every layer gets besides its own modulator.

    Attributes:
        error: δ, the global signal, with one value for each sample of the network's output.
        power: Σ δ².
        scales: What multiplies each layer's rate.
    """

    error: Tensor
    power: float
    scales: Scales


class Passage:
    """One forward pass through a module, with what is needed to assign credit to it later.

    Credit always has the global signal multiplied in. The defaults suit a module that has no
    synapses and draws no random numbers.

    Attributes:
        options: The keywords of the wrapper's call that this module takes.
        layout: The shape of the batch, for a module with synapses.
        choice: The input and the one-hot output of a :class:`Choice` that ends the module.
        running: Which steps of ``(batch, time)`` are not padding, for a module that knows.
    """

    options: ClassVar[frozenset[str]] = frozenset()
    layout: Layout | None = None
    choice: tuple[Tensor, Tensor] | None = None
    running: Tensor | None = None

    def __init__(self, module: Any) -> None:
        self.module = module

    def layers(self) -> Sequence[PlasticLayer]:
        """Return the module's layers that the wrapper plans for, or that nothing has to."""
        return ()

    def learns(self) -> bool:
        """Return whether the module has synapses that learn from credit."""
        return False

    def adopt(self, rule: Rule) -> None:
        """Give the wrapper's rule to the module's layers that were left with the default ones."""

    def returning(self) -> Sequence[PlasticLayer]:
        """Return the layers whose feedback synapses carry credit back to the module's input."""
        return ()

    def check(self, *, last: bool) -> None:
        """Refuse a module that credit cannot pass, with these settings or in this place."""

    def run(self, x: Any, **options: Any) -> Any:
        """Call the module, and remember the pass."""
        self.x, self.y = x, self._call(x)
        return self.y

    def rerun(self, x: Any, jitter: float) -> Any:
        """Repeat the pass with the same random choices, and leave the module's memory alone.

        Args:
            x: The input, or None for the same one as before.
            jitter: How strongly neurons that learn are perturbed. The passage keeps each draw.
        """
        return self.y if x is None else self._call(x)

    def receive(self, credit: Tensor) -> Tensor:
        """Turn the credit of the module's output into the modulator of its neurons."""
        return credit

    def correlate(self, effects: Sequence[Tensor]) -> Tensor:
        """Estimate that modulator from what each rerun did to the answer, one number a sample."""
        raise NotImplementedError

    def send_back(self, modulator: Tensor) -> Tensor:
        """Return the credit of the module's input."""
        raise NotImplementedError

    def plan(self, modulator: Tensor, teaching: Teaching) -> list[Update]:
        """Return the updates of the module's layers."""
        return []

    def _call(self, x: Tensor) -> Tensor:
        return self.module(x.clone() if getattr(self.module, "inplace", False) else x)


class FunctionPassage(Passage):
    """A module whose credit is a function of its input and output."""

    def send_back(self, modulator: Tensor) -> Tensor:
        return through(self.module, self.x, self.y, modulator)


_PASSAGES: dict[type, type[Passage]] = {}
_FUNCTIONS: dict[type, SendBack] = {}


def register_passage(*classes: type[nn.Module]) -> Callable[[Kind], Kind]:
    """Return a class decorator that makes a :class:`Passage` serve these modules."""

    def register(passage: Kind) -> Kind:
        _PASSAGES.update(dict.fromkeys(classes, passage))
        return passage

    return register


def register_feedback(*classes: type[nn.Module]) -> Callable[[SendBack], SendBack]:
    """Teach :class:`Feedback` and :class:`Perturbation` to pass credit through a kind of module.

    The decorated function gets the module, its input, its output and the credit of its output, and
    returns the credit of its input. For a differentiable module that is the vector-Jacobian
    product. The module may then stand in the sequence, or be a layer's activation. It must give
    the same output when it is called again with the same input.

    Example:
        >>> class Square(nn.Module):
        ...     def forward(self, x):
        ...         return x * x
        >>> @register_feedback(Square)
        ... def through_square(module, x, y, credit):
        ...     return 2 * x * credit
    """
    if not classes or not all(isinstance(c, type) and issubclass(c, nn.Module) for c in classes):
        raise TypeError(f"register_feedback takes classes of modules, got {classes!r}")

    def register(function: SendBack) -> SendBack:
        _FUNCTIONS.update(dict.fromkeys(classes, function))
        _PASSAGES.update(dict.fromkeys(classes, FunctionPassage))
        return function

    return register


def passage_for(module: nn.Module) -> Passage | None:
    """Return a new passage through a module, or None if its kind is not known."""
    kind = _look_up(_PASSAGES, module)
    return None if kind is None else kind(module)


def function_for(module: nn.Module) -> SendBack:
    """Return the function that was registered for a module, or refuse the module by name."""
    if (function := _look_up(_FUNCTIONS, module)) is None:
        raise unknown(module, "")
    return function


def through(module: nn.Module, x: Tensor, y: Tensor, credit: Tensor) -> Tensor:
    """Return the credit of a module's input, by its registered function."""
    sent = function_for(module)(module, x, y, credit.to(y.dtype))
    if sent.shape != x.shape:
        raise ValueError(
            f"the feedback function of {type(module).__name__} must return the shape of its "
            f"input, {tuple(x.shape)}, got {tuple(sent.shape)}"
        )
    return sent


def unknown(module: nn.Module, name: str) -> TypeError:
    """Return the error for a module that credit cannot pass."""
    kind, place = type(module).__name__, f" (module {name!r})" if name else ""
    return TypeError(
        f"credit cannot pass through {kind}{place}. Replace it, or say how with a function "
        f"decorated by @th.register_feedback({kind})"
    )


def _look_up(table: dict[type, Any], module: nn.Module) -> Any:
    """Find the entry of a class or of its base. A class with its own ``forward`` needs its own."""
    for kind in type(module).__mro__:
        if kind in table:
            return table[kind]
        if "forward" in vars(kind):
            break
    return None
