"""Where the classes are that the pickles and configs of earlier releases name.

An unpickler imports a module and takes an attribute of it, and offers no other hook. So an importer
serves the former names from the two tables here. All paths are within the package.
"""

import functools
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any, Self

PACKAGE = "torch_hebb."

RETIRED = "retired"
"""The place of a class that is gone. Its objects unpickle as :class:`Retired`."""

MODULES = {
    "_retired": RETIRED,
    "learning.credit.activations": "_retired",
    "learning.credit.feedback": "learning.credit.schemes.feedback",
    "learning.credit.layers": "_retired",
    "learning.credit.modules": "_retired",
    "learning.credit.passage": "_retired",
    "learning.credit.perturbation": "learning.credit.schemes.perturbation",
    "learning.credit.recurrent": "_retired",
    "learning.credit.wrapper": "_retired",
    "learning.layered": "trials.network",
    "learning.outcome": "trials.outcome",
    "learning.runs": "sweeps",
    "trials.runs": "sweeps",
    "learning.trials": "trials.protocol",
    "nn.building": "_retired",
    "nn.causal": "causal",
    "nn.causal.map": "causal.map",
    "nn.causal.online": "causal.online",
    "nn.causal.solver": "causal.solver",
    "nn.memory_file": "memory.file",
    "nn.probes": "memory.probes",
    "nn.projection": "nn.rnn.projection",
    "nn.record": "_retired",
    "nn.recurrent": "memory.recurrent",
    "nn.rnn.projection": "_retired",
    "nn.state": "_retired",
    "nn.update": "plasticity.update",
    "nn.wired": "nn.building",
    "nn.wiring": "synapses.wiring",
    "plasticity.leaky_traces": "nn.rnn.eligibility",
    "synapses.change": "_retired",
    "synapses.leaky": "nn.rnn.dynamics",
}
"""Each module that is gone, and the one that took over its classes."""

CLASSES = {
    "learning.credit.Feedback": "learning.credit.schemes.feedback.Feedback",
    "learning.credit.Perturbation": "learning.credit.schemes.perturbation.Perturbation",
    "learning.credit.chain.Link": RETIRED,
    "nn.layer.Batch": RETIRED,
    "nn.layer._Blueprint": "nn.building.Blueprint",
    "nn.rnn.DilutedRNN": "nn.rnn.layer.DilutedRNN",
    "nn.rnn.Run": RETIRED,
    "nn.rnn.continuity.Aside": RETIRED,
    "nn.rnn.dynamics.Leak": RETIRED,
    "nn.rnn.eligibility.LeakyTraces": RETIRED,
    "nn.rnn.layer.Conditions": RETIRED,
    "nn.rnn.projection.Projection": "nn.linear.DilutedLinear",
    "rules.three_factor.NormalizedThreeFactor": "rules.normalized.NormalizedThreeFactor",
}
"""Each class that left its module, and its next name. That name may be in either table again."""


class Retired:
    """An object of a class that is gone, from which a migration takes what it needs.

    It has the attributes that were stored, and its class has the former name.

    Attributes:
        arguments: What it was made from, such as the fields of a named tuple.
    """

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        retired = super().__new__(cls)
        retired.arguments = arguments
        return retired


def current_path(path: str) -> str:
    """Return the full name of a class, given the one that it had in any release.

    Example:
        >>> current_path("torch_hebb.nn.recurrent.DilutedRecurrent")
        'torch_hebb.memory.recurrent.DilutedRecurrent'
    """
    while (later := _successor(path)) and later != RETIRED:
        path = PACKAGE + later
    return path


def _successor(path: str) -> str | None:
    """Return the next name of a class within the package, if the tables have one."""
    if not path.startswith(PACKAGE):
        return None
    module, _, name = (inner := path.removeprefix(PACKAGE)).rpartition(".")
    if inner in CLASSES or module not in MODULES:
        return CLASSES.get(inner)
    return RETIRED if MODULES[module] == RETIRED else f"{MODULES[module]}.{name}"


def _former_attribute(module: str, name: str) -> Any:
    if name.startswith("__") or (later := _successor(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if later == RETIRED:
        return type(name, (Retired,), {})
    home, _, name = later.rpartition(".")
    return getattr(import_module(PACKAGE + home), name)


def _with_former_names(spec: ModuleSpec) -> ModuleType:
    module = ModuleType(spec.name)
    vars(module)["__getattr__"] = functools.partial(_former_attribute, spec.name)
    return module


class _SourceLoader(SourceFileLoader):
    """Loads a module that has lost classes."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _with_former_names(spec)


class _Importer:
    """Gives the modules of both tables their former names, and leaves all others to Python."""

    def find_spec(self, name: str, path: Sequence[str] | None, *_: object) -> ModuleSpec | None:
        inner = name.removeprefix(PACKAGE)
        if inner == name or inner not in {*MODULES, *(each.rpartition(".")[0] for each in CLASSES)}:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # the second is a folder of stale bytecode
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _SourceLoader(name, spec.origin)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _with_former_names(spec)

    def exec_module(self, module: ModuleType) -> None:
        """Do nothing, as a module that is gone has no code."""


def install() -> None:
    """Make the former names importable."""
    sys.meta_path.insert(0, _Importer())
