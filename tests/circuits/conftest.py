import pytest

import torch_hebb as th
from torch_hebb.circuits import plain


@pytest.fixture(params=["plain", "compiled"])
def path(request, monkeypatch):
    """Take one path. Without the other, a test that passes has taken it."""
    if request.param == "compiled":
        monkeypatch.delattr(plain, "simulate")
    with th.use_compiled(request.param == "compiled"):
        yield request.param
