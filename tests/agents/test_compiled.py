import pytest
import torch

import torch_hebb as th
from tests.agents.toys import snapshot
from torch_hebb.agents import compiled


def layers(agent):
    return [module for module in agent.modules() if isinstance(module, th.PlasticLayer)]


def is_compiled(agent):
    learner = agent.learner
    if hasattr(learner, "pathway"):
        return compiled.CompiledSparse.supports(learner.pathway)
    kinds = compiled.CompiledDeep, compiled.CompiledRecurrent
    return any(kind.supports(learner.critic) for kind in kinds)


def assert_close(first, second):
    torch.testing.assert_close(snapshot(first), snapshot(second), rtol=1e-3, atol=1e-5)


def test_the_paths_agree_and_take_over_from_each_other_in_mid_episode(make):
    plain, mixed = make(), make()
    with th.use_compiled(False):
        plain.learn(40)
    for steps, wanted in [(15, True), (3, False), (22, True)]:
        assert is_compiled(mixed)
        with th.use_compiled(wanted):
            mixed.learn(steps)
    assert_close(mixed, plain)
    for ours, theirs in zip(layers(mixed), layers(plain), strict=True):
        torch.testing.assert_close(ours.activity().post, theirs.activity().post, rtol=0, atol=1e-4)


EDITS = {
    "noise": lambda layer: setattr(layer, "noise", 0.5),
    "bounds": lambda layer: setattr(layer, "bounds", (-0.01, 0.01)),
    "frozen synapses": lambda layer: layer.plastic[:, ::2].fill_(False),
    "pruning": lambda layer: [each[:, ::2].fill_(False) for each in (layer.mask, layer.plastic)],
    "hook": lambda layer: layer.register_forward_hook(lambda _, x, y: 2 * y),
    "a future option": lambda layer: setattr(layer, "fatigue", 0.1),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_option_outside_the_allow_list_takes_the_plain_path(make, edit):
    agent = make().learn(3)
    EDITS[edit](layers(agent)[-1])
    assert not is_compiled(agent)
    assert agent.learn(2).steps == 5


def test_double_precision_takes_the_plain_path_and_agrees(make):
    agent = make().double()
    assert not is_compiled(agent)
    assert agent.learn(12).metrics() == pytest.approx(make().learn(12).metrics(), rel=1e-3)
