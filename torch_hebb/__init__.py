"""Biologically plausible learning for PyTorch: diluted layers, local rules, one global reward.

The public names are listed in ``_api``. They load on first use, so that the command line can
answer ``--help`` without waiting for torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from torch_hebb._stored import names as _names

_names.install()

if TYPE_CHECKING:
    from torch_hebb._api import *  # noqa: F403

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("torch-hebb")
        if name == "Agent":
            return import_module("torch_hebb.agents.agent").Agent
        if not name.startswith("_") and find_spec(f"torch_hebb.{name}"):
            return import_module(f"torch_hebb.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module("torch_hebb._api")
            public = {"__all__", *api.__all__}
            globals().update({key: value for key, value in vars(api).items() if key in public})
        if name not in globals():
            raise AttributeError(f"module 'torch_hebb' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
