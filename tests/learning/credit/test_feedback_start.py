"""How the feedback synapses of ``Feedback`` start."""

import pickle

import pytest
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.learning.credit import alignment


def stack(depth=1, **options):
    torch.manual_seed(0)
    hidden = [th.DilutedLinear(32, 32, activation=nn.ReLU(), **options) for _ in range(depth)]
    first = th.DilutedLinear(32, 32, activation=nn.ReLU())
    return nn.Sequential(first, *hidden, th.DilutedLinear(32, 8, activation=th.Choice()))


def converted():
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 8))
    return nn.Sequential(th.convert(plain, report=False), th.Choice())


def cosines(model):
    model(torch.randn(4, 32))  # a pass may mirror a layer again
    return [alignment(k) for k in model.modules() if getattr(k, "feedback", None) is not None]


NETWORKS = {
    "shallow": stack,
    "deep": lambda: stack(4),
    "frozen": lambda: stack(plastic=False),
    "converted": converted,
    "mirrored before": lambda: th.Feedback(stack(4))[:],
    "random before": lambda: th.Feedback(stack())[:],
}


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("network", NETWORKS)
def test_the_start_holds_for_every_layer_of_any_network(network, fixed):
    build = NETWORKS[network]
    assert max(map(abs, cosines(th.Feedback(build(), start="random", fixed=fixed)))) < 0.25
    assert min(cosines(th.Feedback(build(), start="mirror", fixed=fixed))) > 0.9


def test_by_default_only_a_deep_network_is_mirrored():
    assert max(cosines(th.Feedback(stack()))) < 0.25 < 0.9 < min(cosines(th.Feedback(stack(2))))


def test_only_a_mirror_follows_weights_that_are_set_before_learning():
    for start, aligned in ("mirror", True), ("random", False):
        model = th.Feedback(stack(), start=start)
        model[1].set_weights(torch.randn(32, 32) / 6)
        assert (cosines(model)[0] > 0.9) == aligned


def test_a_random_start_aligns_by_learning_and_is_not_drawn_again():
    model = th.Feedback(stack(2), start="random")
    for x in torch.randn(150, 32, 32):
        th.reinforce(model, model(x).argmax(1) == x[:, :8].argmax(1))
    assert min(learnt := cosines(model)) > 0.3
    loaded = th.Feedback(stack(2), start="random")
    loaded.load_state_dict(model.state_dict())
    assert cosines(loaded) == cosines(pickle.loads(pickle.dumps(model))) == learnt


def test_an_unknown_or_late_start_is_refused():
    with pytest.raises(ValueError, match="start must be 'random', 'mirror' or None, got 'Random'"):
        th.Feedback(stack(), start="Random")
    with pytest.raises(AttributeError, match="started already"):
        th.Feedback(stack()).start = "random"


@pytest.mark.parametrize("compiled", [False, True])
def test_from_a_random_start_the_output_of_a_deep_network_takes_a_whole_step(compiled):
    def step(start):
        model, x = th.Feedback(stack(4), start=start), torch.randn(8, 32)
        for scale in 1e-9, 1:  # the fast path waits for the rule's first state
            before = model[-1].weight.clone()
            model(x)
            th.reinforce(model, torch.arange(8) % 2, scale=scale)
        return model[-1].weight - before

    with th.use_compiled(compiled):
        torch.testing.assert_close(step("random"), 2 * step("mirror"), rtol=0.01, atol=1e-4)
