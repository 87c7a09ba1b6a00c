"""Keeps Ctrl-C from leaving autograd switched off."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def keeps_grad_mode(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Restore the mode after an interrupt, which can land as ``no_grad`` is entered or left."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        enabled = torch.is_grad_enabled()
        try:
            return function(*args, **kwargs)
        except KeyboardInterrupt:
            torch.set_grad_enabled(enabled)
            raise

    return guarded
