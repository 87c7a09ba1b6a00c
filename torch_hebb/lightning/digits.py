"""The bundled digits as a data module."""

from torch import Tensor

from torch_hebb.data.digits import load_digits

from .tensors import TensorSplits


class Digits(TensorSplits):
    """The splits of :func:`torch_hebb.data.load_digits`. Nothing is downloaded.

    Args:
        batch_size: The number of training samples that each process gets in a batch.
        split_seed: Chooses which digits are held out.
        seed: Seeds the shuffle. By default it is drawn from torch's global generator.
    """

    def __init__(
        self, batch_size: int = 16, *, split_seed: int = 0, seed: int | None = None
    ) -> None:
        super().__init__(batch_size, seed)
        self.split_seed = split_seed

    def load(self) -> dict[str, tuple[Tensor, ...]]:
        return {**load_digits(self.split_seed)}
