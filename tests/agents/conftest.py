import pytest

from tests.agents.toys import KINDS
from torch_hebb.agents import Agent


@pytest.fixture(params=KINDS)
def make(request):
    """Makes small agents of one kind, which are all alike unless settings are given."""
    env, settings = KINDS[request.param]
    return lambda **more: Agent(env, **{"seed": 0, **settings, **more})
