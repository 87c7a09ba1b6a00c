"""What the reader returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_hebb.data.messages import some
from torch_hebb.data.tables.source import find_column
from torch_hebb.data.tables.source.cells import folded
from torch_hebb.functional.connectivity import from_edges


@dataclass(frozen=True, eq=False, repr=False)
class Connectome:
    """Neurons, their annotations and the weights between them. Its length is that of ``ids``.

    Attributes:
        ids: The neurons in the order of the matrix, as integers if all are, and else as names.
        weights: A sparse CSR tensor of float64, indexed ``[postsynaptic, presynaptic]``.
        annotations: The columns of the table of neurons, each as an array in the order of ``ids``.
        excitatory: One bool for each neuron if signs were given, and else None.
        columns: The column of the files that was read for each purpose, such as "pre".
    """

    ids: list[int] | list[str]
    weights: Tensor
    annotations: dict[str, np.ndarray] = field(default_factory=dict)
    excitatory: Tensor | None = None
    columns: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        sizes = f"{len(self):,} neurons, {len(self.weights.values()):,} connections"
        columns = "".join(f", {purpose}={name!r}" for purpose, name in self.columns.items())
        return f"Connectome({sizes}{columns})"

    @property
    def mask(self) -> Tensor:
        """Which connections exist, as a sparse tensor for a layer's ``mask``."""
        return self.weights.bool()

    def select(self, **annotations: Any) -> Tensor:
        """Return one bool for each neuron, which is true if it has all the given annotations.

        Each keyword is ``id`` or a column of the table of neurons, in any case and with
        underscores for spaces. It takes one value, or several of which any will do. A value that
        no neuron has is refused, since it is probably misspelt.
        """
        known = {"id": np.array(self.ids, dtype=object), **self.annotations}
        chosen = np.ones(len(self), dtype=bool)
        for keyword, wanted in annotations.items():
            column = known[find_column("select", keyword, [*known])].tolist()
            wanted = wanted.tolist() if isinstance(wanted, Tensor | np.ndarray) else wanted
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            values = dict.fromkeys(wanted if several else [wanted])
            present = dict.fromkeys(column)
            if absent := [value for value in values if value not in present]:
                others = some([repr(value)[:40] for value in present], 20)
                raise ValueError(f"no neuron has {keyword}={absent[0]!r}; the values are {others}")
            near = {folded(value) for value in values if isinstance(value, str)}
            if slips := [v for v in present if v not in values and folded(str(v)) in near]:
                raise ValueError(
                    f"some neurons have {keyword}={slips[0]!r}; list that value too if it means "
                    "the same, or else compare the column in annotations with =="
                )
            chosen &= np.array([value in values for value in column])
        return torch.from_numpy(chosen)

    def subset(self, keep: ArrayLike) -> "Connectome":
        """Return the neurons that one bool each marks, with the connections among them."""
        kept = self._per_neuron("keep", keep)
        if not kept.any():
            raise ValueError("keep marks no neuron, so nothing would be left")
        pre, weights = self.weights.col_indices().numpy(), self.weights.values().numpy()
        post = np.repeat(np.arange(len(self)), np.diff(self.weights.crow_indices().numpy()))
        inside, ids = kept[pre] & kept[post], np.array(self.ids, dtype=object)[kept].tolist()
        pre, post = (kept.cumsum()[ends[inside]] - 1 for ends in (pre, post))
        return replace(
            self,
            ids=ids,
            weights=from_edges(len(ids), pre=pre, post=post, weights=weights[inside]),
            annotations={name: column[kept] for name, column in self.annotations.items()},
            excitatory=None if self.excitatory is None else self.excitatory[torch.tensor(kept)],
        )

    def with_signs(self, excitatory: ArrayLike) -> "Connectome":
        """Return a copy under Dale's law, in which one bool for each neuron gives its sign."""
        signs = torch.tensor(self._per_neuron("excitatory", excitatory))
        weights = self.weights.clone()
        weights.values().copysign_(2.0 * signs[weights.col_indices()] - 1)
        return replace(self, weights=weights, excitatory=signs)

    def _per_neuron(self, name: str, marks: ArrayLike) -> np.ndarray:
        array = marks.numpy(force=True) if isinstance(marks, Tensor) else np.asarray(marks)
        if array.dtype != bool or array.shape != (len(self),):
            raise ValueError(
                f"{name} must hold one bool for each of the {len(self):,} neurons, as select "
                f"returns, got {array.dtype} of shape {array.shape}"
            )
        return array
