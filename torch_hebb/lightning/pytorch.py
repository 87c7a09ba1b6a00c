"""The classes of :mod:`torch_hebb.lightning`, for a Trainer of ``lightning.pytorch``.

That package is not a dependency: ``pip install lightning``. This module replaces itself with a
second import of its own folder; ``framework.py`` says why.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import *  # noqa: F403
else:
    _spec = spec_from_file_location(__name__, Path(__file__).with_name("__init__.py"))
    sys.modules[__name__] = module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
