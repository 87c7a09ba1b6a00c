"""What the readers return."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Table:
    """The numbers of a file, without its titles, header and index.

    Attributes:
        values: A float64 array of shape ``(rows, columns)``, with NaN for a missing value. An
            array from a binary file keeps its dimensions.
        names: The name of each column, from the header, or else ``x1``, ``x2`` and so on.
        index: The columns of dates, counters, subjects or labels that were set aside, by name.
        lines: The line of the file or the row of the sheet that each row came from.
        steps: For a series, the time steps from the row before to each row. It is 0 where a
            subject or trial begins, and more than 1 after a jump in the times.
    """

    values: np.ndarray
    names: list[str]
    index: dict[str, list[str] | np.ndarray] = field(default_factory=dict, repr=False)
    lines: np.ndarray | None = field(default=None, repr=False)
    steps: np.ndarray | None = field(default=None, repr=False)

    def trials(self) -> list[np.ndarray]:
        """Return the values of each subject or trial, with empty rows for the times it skips.

        This is what :meth:`torch_hebb.CausalMap.from_series` takes.
        """
        if self.steps is None:
            return [self.values]
        few = self.steps.sum() <= 3 * len(self.steps)  # otherwise one empty row stands for a jump
        places = self.steps.clip(1, None if few else 2).cumsum() - 1
        rows = np.full((places[-1] + 1, self.values.shape[1]), np.nan)
        rows[places] = self.values
        return np.split(rows, places[self.steps == 0][1:])
