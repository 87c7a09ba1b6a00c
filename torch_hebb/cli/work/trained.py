"""The trained model and the data of a checkpoint, for ``evaluate``, ``predict`` and Python."""

import inspect
import math
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import nn

from torch_hebb import _files
from torch_hebb._checks import check_finite
from torch_hebb._resources.budget import Budget, OverBudgetError
from torch_hebb._stored import VERSION_KEY, migrate
from torch_hebb._terminal import printable
from torch_hebb.cli.work import stored_config
from torch_hebb.cli.work.checkpoints import CONFIG_KEY
from torch_hebb.cli.work.recipe import Recipe
from torch_hebb.data.labelled.encoder import TableEncoder
from torch_hebb.lightning import ImageLearner, LabelledTable
from torch_hebb.lightning.image_data import ImageSplits

MAX_PIXELS = 2**20
"""The largest size to which a checkpoint may have images resized."""

_LOCATIONS = ("root", "path")
"""The arguments by which data modules are told where their files are."""


class TrainedRun:
    """Opens a checkpoint, within limits unless the user supplies a config to trust.

    Args:
        path: The checkpoint, or the folder of its run.
        config: A config file to build the model and the data from, in place of the checkpoint's.

    Attributes:
        model: The trained model, in evaluation mode.
    """

    def __init__(self, path: Path, config: str | None = None) -> None:
        self.path = path = path / "last.ckpt" if path.is_dir() else path
        self._checkpoint = checkpoint = _files.load(path, "checkpoint")
        self._budget = Budget(path.stat().st_size, stored_config.TRUST_ADVICE)
        version, settings = checkpoint[VERSION_KEY], [f"--config={config}"]
        self._recipe = None if config is None else Recipe(settings, version=version, logger=False)
        with self._blaming_the_file():
            if self._recipe is not None:
                self.model = _restore(self._recipe.model, checkpoint)
                return
            stored = stored_config.parse(checkpoint.get(CONFIG_KEY))
            self._config = migrate("config", stored, version)
            with self._budget.in_total():
                self.model = _restore(stored_config.instantiate(self._config["model"]), checkpoint)

    @property
    def data_class(self) -> type | None:
        """The class of the run's data module; None if it has none, or one that is not trusted."""
        if self._recipe is not None:
            return None if self._recipe.datamodule is None else type(self._recipe.datamodule)
        try:
            return stored_config.trusted_class(str(self._config["data"]["class_path"]))
        except (KeyError, TypeError, ValueError):
            return None

    @cached_property
    def _data_state(self) -> dict[str, Any]:
        state = self._checkpoint.get(getattr(self.data_class, "__qualname__", ""))
        return state if isinstance(state, dict) else {}

    @cached_property
    def encoder(self) -> TableEncoder | None:
        """What prepared the columns, if the run learnt from a labelled table."""
        if isinstance(own := getattr(self.model, "encoder", None), TableEncoder):
            return own
        with self._blaming_the_file():
            stored = self._data_state.get("encoder") if self.reads(LabelledTable) else None
            return TableEncoder(**stored) if stored else None

    @cached_property
    def images(self) -> tuple[Any, Any]:
        """The shape of an image and the range of deep ones, if the run learnt from images."""
        if isinstance(self.model, ImageLearner):
            return self.model.image_shape, self.model.value_range
        if not self.reads(ImageSplits):
            return None, None
        if "shape" not in self._data_state:  # an earlier release left it to the files
            (data := self.data()).setup("test")
            self._data_state = data.state_dict()
        with self._blaming_the_file():
            _check_image_size(self._data_state["shape"][1:])
            return self._data_state["shape"], self._data_state["range"]

    @property
    def classes(self) -> list[str]:
        """The names of the classes, or none if they have only numbers."""
        named = getattr(self.model, "classes", None) or getattr(self.encoder, "classes", None)
        with self._blaming_the_file():
            return [str(name) for name in named or self._data_state.get("classes", ())]

    def reads(self, kind: type) -> bool:
        """Return whether the run's data module is of a class."""
        return self.data_class is not None and issubclass(self.data_class, kind)

    def network(self) -> nn.Module:
        """Return the model's network, behind whatever prepared its table."""
        network = getattr(self.model, "network", self.model)
        if self.encoder is not None:
            network = nn.Sequential(OrderedDict(columns=self.encoder, layers=network))
        if self.classes:
            vars(network)["classes"] = self.classes
        return network.eval()

    def data(self, location: Path | None = None) -> Any:
        """Return the run's data, ready for the test, from ``location`` if that is given."""
        if self._recipe is not None:
            return self._with_stored_state(self._recipe.datamodule)
        with self._blaming_the_file():
            if (settings := self._config.get("data")) is None:
                if location is not None:
                    raise ValueError("it reads no files, so --data does not apply")
                return None
            kind = stored_config.trusted_class(str(settings["class_path"]))
            arguments = _located(kind, stored_config.arguments_of(settings), location)
            settings = {"class_path": settings["class_path"], "init_args": arguments}
            with self._budget.in_total():
                self._budget.spend(stored_config.bytes_outside_torch(settings))
                data = stored_config.instantiate(settings, pl.LightningDataModule)
                self._with_stored_state(data)
        # Files on this machine are as large as they are. What a config generates is limited.
        reads_files = any(name in inspect.signature(kind).parameters for name in _LOCATIONS)
        with nullcontext() if reads_files else self.running():
            data.prepare_data()
            data.setup("test")
        return data

    def _with_stored_state(self, data: Any) -> Any:
        """Give a data module the run's seed, from which generated test trials follow."""
        if self._data_state:
            data.load_state_dict(self._data_state)
        return data

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap the running of the model, which is limited unless its config is trusted."""
        with ExitStack() as limits:
            if self._recipe is None:
                limits.enter_context(self._blaming_the_file())
                limits.enter_context(self._budget.for_each_tensor(self.model))
            yield

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except (OSError, OverBudgetError):
            raise
        except Exception as error:  # a damaged config or state can fail with any type
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            message = f"cannot use the checkpoint {self.path}: {reason}"
            raise ValueError(printable(message, keep="\n\t")) from error


def _restore(model: pl.LightningModule, checkpoint: dict[str, Any]) -> pl.LightningModule:
    model.on_load_checkpoint(checkpoint)
    model.load_state_dict(checkpoint["state_dict"])
    if shape := getattr(model, "image_shape", None):
        _check_image_size(shape[1:])
    # The layers of this library check their own state. Those of torch do not.
    for prefix, module in model.named_modules():
        if type(module).__module__.startswith(nn.__name__):
            for named in module.named_parameters, module.named_buffers:
                for name, values in named(prefix, recurse=False):
                    check_finite(name, values)
    return model.eval()


def _located(kind: type, arguments: dict[str, Any], location: Path | None) -> dict[str, Any]:
    """Return a data module's arguments, such that the file chooses no place to download to."""
    parameters = inspect.signature(kind).parameters
    _check_image_size(arguments.get("size"))
    if location is not None:
        if (name := next((name for name in _LOCATIONS if name in parameters), None)) is None:
            raise ValueError(f"its {kind.__name__} has no one folder or file for --data to replace")
        return arguments | {name: str(location)}
    if "download" in parameters and arguments.get("root"):
        present = Path(arguments["root"]).expanduser().is_dir()
        return arguments | ({"download": False} if present else {"root": None})
    return arguments


def _check_image_size(size: Any) -> None:
    sides = [size, size] if isinstance(size, int) else size or []
    if not all(isinstance(side, int) for side in sides) or math.prod(sides) > MAX_PIXELS:
        raise ValueError(f"it asks for images of {size}, and the limit is {MAX_PIXELS:,} pixels")
