"""The schemes that give credit block by block: ``DirectFeedback`` and ``LocalHeads``."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import torch_hebb as th
from tests.copies import copy_of
from torch_hebb.learning.credit import alignment
from torch_hebb.rules import ThreeFactor

both = pytest.mark.parametrize("scheme", [th.DirectFeedback, th.LocalHeads])


def linear(inputs, outputs, activation=None, **options):
    return th.DilutedLinear(inputs, outputs, activation=activation or nn.Identity(), **options)


def conv(inputs, outputs):
    return th.DilutedConv2d(inputs, outputs, 3, padding=1, activation=nn.Identity())


def stack(last=None, outputs=3):
    hidden = linear(6, 7, nn.Tanh(), dilution=0.3), linear(7, 5, nn.Tanh())
    return nn.Sequential(*hidden, linear(5, outputs, last or th.Choice()))


def images():
    relu = nn.ReLU()  # one module in two places
    first = conv(1, 3), nn.MaxPool2d(2), nn.GroupNorm(1, 3), relu
    second = conv(3, 2), relu, nn.Flatten()
    return nn.Sequential(*first, *second, linear(2 * 6 * 6, 3, th.Choice()))


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.inner, self.outer = nn.LayerNorm(6), linear(6, 9), linear(9, 6)

    def forward(self, x):
        return x + self.outer(F.gelu(self.inner(self.norm(x))))


class Own(nn.Module):
    """Reads tokens, and gives one answer for all of them."""

    def __init__(self):
        super().__init__()
        self.last = linear(6, 3, th.Choice())
        self.stem = linear(6, 6, nn.Tanh())
        self.body = nn.ModuleList([Residual(), Residual()])

    def forward(self, x):
        x = self.stem(x)
        for block in self.body:
            x = block(x)
        return self.last(x.mean(1))


def recurrent():
    return nn.Sequential(th.DilutedRNN(6, 8), th.LastStep(), linear(8, 3, th.Choice()))


# Each network, with the shape of a sample, its blocks, and the prefix of each block's parameters.
NETWORKS = {
    "stack": (stack, (6,), None, ["0.", "1."]),
    "images": (images, (1, 12, 12), None, [("0.", "2."), "4."]),
    "own": (Own, (4, 6), ["stem", "body"], ["0.stem.", "0.body.0.", "0.body.1."]),
    "mixed": (lambda: nn.Sequential(Residual(), *stack()), (6,), None, ["0.", "1.", "2."]),
    "named": (lambda: nn.Sequential(Residual(), *stack()), (6,), ["1"], [("0.", "1.")]),
    "recurrent": (recurrent, (4, 6), None, ["0."]),
}
every_network = pytest.mark.parametrize("network", NETWORKS)


def built(scheme, network="stack", seed=0, **options):
    build, shape, blocks, _ = NETWORKS[network]
    x = torch.randn(8, *shape, generator=torch.Generator().manual_seed(1))
    torch.manual_seed(seed)
    return scheme(build(), blocks=blocks, **options), x


def trained(model, x, steps=2):
    for _ in range(steps):
        th.reinforce(model, model(x).argmax(1) == torch.arange(len(x)) % 3)
    return model


def weights(model, prefix=""):
    return {
        k: each.detach().clone() for k, each in model.named_parameters() if k.startswith(prefix)
    }


def assert_same(one, other):
    assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


def normalized(x):
    return F.rms_norm(x, x.shape[-1:], eps=1e-5)


def by_hand(drive, guess, reward):
    """Return δ g for a guess that an output with this drive might have made."""
    p = drive.softmax(1)
    expected = (p * guess).sum(1, keepdim=True)
    return (reward[:, None] - expected) * (guess - p) / (1 - expected)


@both
def test_the_change_of_a_stack_by_hand(scheme):
    model, x = built(scheme, rule=ThreeFactor(0.5))
    before, reward = copy.deepcopy(model), torch.tensor([1.0, 0, 0, 1, 1, 0, 1, 0])
    guess = model(x)
    th.reinforce(model, reward)

    def assert_moved(old, new, modulator, pre):
        change = 0.5 * (modulator / old.active_inputs).T @ pre * old.mask
        assert_close(new.weight, old.weight + change)
        return change

    first = before[0].eval()(x)
    second = before[1].eval()(first)
    top = by_hand(before[2].drive(second), guess, reward)
    assert_moved(before[2], model[2], top, second)
    for place, (pre, post) in enumerate([(x, first), (first, second)]):
        if scheme is th.DirectFeedback:
            credit = top @ before.get_buffer(f"direct_{place}")
        else:
            head = before.heads[place]
            seen, slopes = torch.func.vjp(normalized, post)
            own = by_hand(head.drive(seen), guess, reward)
            change = assert_moved(head, model.heads[place], own, seen)
            assert_close(model.heads[place].feedback, head.feedback + change)
            (credit,) = slopes(own @ head.feedback)
        assert_moved(before[place], model[place], credit * (1 - post**2), pre)


def test_a_head_that_equals_the_output_layer_takes_a_graded_reward_as_that_does():
    torch.manual_seed(0)
    block = linear(6, 5, nn.Tanh()), nn.RMSNorm(5, eps=1e-5, elementwise_affine=False)
    model = th.LocalHeads(nn.Sequential(*block, linear(5, 3, th.Choice())), rule=ThreeFactor(0.1))
    head, output = model.heads[0], model[-1]
    head.weight.copy_(start := output.weight.clone())
    head.active_inputs.copy_(output.active_inputs)
    for x in torch.randn(40, 16, 6):
        th.reinforce(model, 0.1 + 0.2 * model(x)[:, 0] * (torch.rand(16) < 0.3))
    assert not torch.allclose(output.weight, start, atol=1e-2)
    assert_close(head.weight, output.weight, rtol=0, atol=1e-4)


@pytest.mark.parametrize("network", ["images", "own"])
def test_with_aligned_feedback_each_block_follows_the_gradient_of_its_own_head(network):
    model, x = built(th.LocalHeads, network, rule=ThreeFactor(1.0))
    for layer in model.modules():
        if getattr(layer, "feedback", None) is not None:
            layer.feedback.copy_(layer.weight)
    before, labels = copy.deepcopy(model).eval(), torch.arange(8) % 3
    if network == "images":
        (first, *rest), learner = before[:4], model[0]
        drive = F.conv2d(x, weight := first.weight.clone().requires_grad_(), padding=1)
        features = F.adaptive_avg_pool2d(nn.Sequential(*rest)(drive), 4).flatten(1)
        head, scale = before.heads[0], 1 / first.active_inputs.view(-1, 1, 1, 1)
    else:
        block, learner, below = before[0].body[0], model[0].body[0].inner, before[0].stem(x)
        first, head = block.inner, before.heads[1]
        drive = F.linear(block.norm(below), weight := first.weight.clone().requires_grad_())
        features = (below + F.linear(F.gelu(drive), block.outer.weight)).mean(1)
        scale = 1 / first.active_inputs[:, None]
    loss = F.cross_entropy(F.linear(normalized(features), head.weight), labels, reduction="sum")
    model(x)
    model.teach(labels)
    th.reinforce(model, 1)
    assert_close(learner.weight, first.weight - scale * torch.autograd.grad(loss, weight)[0])


@every_network
@pytest.mark.parametrize("taught", [False, True])
def test_scrambling_everything_above_a_block_leaves_its_change_as_it_was(network, taught):
    model, x = built(th.LocalHeads, network)
    prefixes, reward = NETWORKS[network][3], torch.arange(8) % 2
    trained(model, x)
    for choice in (each for each in model.modules() if isinstance(each, th.Choice)):
        choice.exploration, choice.favour_rare = 1.0, False  # so that both make the same guesses

    def changed(model):
        guess = model(x)
        if taught:
            model.teach(torch.arange(8) % 3)
        th.reinforce(model, reward)
        return guess, weights(model)

    guess, wanted = changed(copy.deepcopy(model))
    kept = ()
    for place, prefix in enumerate(prefixes):
        kept += (*((prefix,) if isinstance(prefix, str) else prefix), f"heads.{place}.")
        scrambled = copy.deepcopy(model)
        for name, values in (*scrambled.named_parameters(), *scrambled.named_buffers()):
            if not name.startswith(kept) and name.endswith(("weight", "feedback", "threshold")):
                values.detach().mul_(torch.randn_like(values))
        again, found = changed(scrambled)
        assert again.equal(guess)
        for name in (name for name in wanted if name.endswith("weight")):
            assert found[name].equal(wanted[name]) == name.startswith(kept), name


@both
@every_network
def test_every_layer_learns_and_a_copy_with_public_imports_gives_the_same(scheme, network):
    model, x = built(scheme, network)
    before = weights(model)
    after = weights(trained(model, x))
    assert not [name for name in before if "weight" in name and before[name].equal(after[name])]
    assert_same(trained(*built(getattr(copy_of(scheme), scheme.__name__), network)), model)


@both
@pytest.mark.parametrize("network", ["stack", "images"])
def test_a_forward_of_ones_own_learns_as_the_sequence_does(scheme, network):
    class Calling(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = NETWORKS[network][0]()

        def forward(self, x):
            return self.layers(x)

    chain, x = built(scheme, network)
    torch.manual_seed(0)
    own = scheme(Calling(), blocks=["layers.0", "layers.1" if network == "stack" else "layers.4"])
    for model in chain, own:  # their random draws differ, since only one has unused feedback
        model.load_state_dict(
            {k: v for k, v in chain.state_dict().items() if k.startswith(("heads", "direct"))},
            strict=False,
        )
    assert_close(list(trained(own, x).parameters()), list(trained(chain, x).parameters()))


@both
def test_a_hidden_layer_learns_what_a_frozen_one_cannot(scheme):
    def accuracy(plastic):
        torch.manual_seed(0)
        hidden = linear(12, 16, nn.ReLU(), plastic=plastic)
        model = scheme(nn.Sequential(hidden, linear(16, 2, th.Choice())))
        for x in (*torch.randn(200, 64, 12), torch.randn(500, 12)):
            th.reinforce(model, right := model(x).argmax(1) == (x[:, 0] * x[:, 1] > 0))
        return right.float().mean()

    assert accuracy(plastic=True) > accuracy(plastic=False) + 0.1


@both
def test_a_target_in_any_unit_is_learnt(scheme):
    for unit in 1e-3, 1e4:
        torch.manual_seed(0)
        model = scheme(nn.Sequential(linear(3, 32, nn.ReLU()), linear(32, 1)))
        for x in torch.randn(200, 32, 3):
            output, target = model(x), unit * x[:, :1] * x[:, 1:2]
            model.teach(target)
            th.reinforce(model, 1)
        assert (output - target).square().mean() < 0.15 * unit**2


@both
@pytest.mark.parametrize("network", ["images", "own"])
def test_a_state_a_pickle_and_a_copy_go_on_as_the_original(scheme, network):
    model, x = built(scheme, network)
    loaded = built(scheme, network, seed=5)[0]
    loaded.load_state_dict(trained(model, x).state_dict())
    others = loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
    trained(model, x)
    for other in others:
        assert_same(trained(other, x), model)


@both
@pytest.mark.parametrize("network", ["stack", "own"])
def test_the_optimizer_and_traces_give_the_change_of_reinforce(scheme, network):
    model, x = built(scheme, network, rule=ThreeFactor())
    stepped, traced = copy.deepcopy(model), copy.deepcopy(model)
    optimizer, traces = th.LocalOptimizer(stepped), th.EligibilityTraces(traced)
    for reward in 1, 0:
        for each in model, stepped, traced:
            each(x)
        th.reinforce(model, reward)
        optimizer.collect(reward)
        optimizer.step()
        traces.record()
        traces.reinforce(reward)
        traces.reset()
        assert_close(weights(stepped), weights(model))
        assert_close(weights(traced), weights(model))


@both
def test_the_wrapper_is_a_sequence_of_the_network_alone(scheme):
    network = stack()
    model, x = scheme(network).double().eval(), torch.randn(4, 6)
    assert list(model) == list(model[:]) == list(network)
    assert (len(model), model[-1]) == (3, network[2])
    assert model(x).equal(network(x))
    assert th.revert(model)(x.double()).equal(network(x))
    assert {each.dtype for each in trained(model.train(), x).parameters()} == {torch.float64}
    assert [layer.feedback for layer in network] == [None] * 3


@both
def test_no_mirror_is_left_from_an_earlier_wrapper(scheme):
    torch.manual_seed(0)
    network = nn.Sequential(linear(6, 30, nn.ReLU()), linear(30, 30, nn.ReLU()), linear(30, 3))
    th.Feedback(network, start="mirror")
    scheme(network, blocks="1")
    assert abs(alignment(network[1])) < 0.2


@both
@pytest.mark.parametrize("network", ["stack", "own"])
def test_a_block_that_is_frozen_later_leaves_the_others_as_they_were(scheme, network):
    model, x = built(scheme, network, rule=ThreeFactor())
    whole, first, second, *_ = copy.deepcopy(model), *NETWORKS[network][3]
    before = weights(model.get_submodule(first[:-1]).eval())
    assert_close(weights(trained(model, x, 1), second), weights(trained(whole, x, 1), second))
    assert_close(weights(model.get_submodule(first[:-1])), before, rtol=0, atol=0)


class Plain(nn.Module):
    """Runs two layers by a given function."""

    def __init__(self, function, activation=nn.Tanh):
        super().__init__()
        self.block, self.function = nn.Sequential(linear(6, 6, activation())), function
        self.last, self.choice, self.other = linear(6, 3), th.Choice(), th.Choice()

    def forward(self, x):
        return self.function(self, x)


def usual(net, x):
    return net.choice(net.last(net.block(x)))


def twice(net, x):
    return net.choice(y := net.last(net.block(x))), net.other(y)


def time_first(net, x):
    return net.choice(net.last(net.block(x.expand(2, -1, -1)).mean(0)))


def halved():
    return nn.Sequential(linear(6, 12), nn.GLU(), linear(6, 3, th.Choice()))


@both
@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (Own, {}, "cannot tell the blocks of a Own"),
        (Own, {"blocks": ["steem"]}, "'steem' must be the name of one module"),
        (Own, {"blocks": [nn.ReLU()]}, "names of modules, got a ReLU"),
        (Own, {"blocks": ["body.0.norm"]}, "LayerNorm, which has no plastic layer"),
        (stack, {"outputs": 4}, "pass outputs=3"),
        (halved, {}, r"blocks=\{'0': 6\}"),
        (lambda: Plain(twice), {"blocks": "block"}, "about one output, but 2"),
        (lambda: Plain(time_first), {"blocks": "block"}, "put the batch first"),
        (lambda: stack().to("meta"), {}, "meta device"),
        (
            lambda: Plain(lambda net, x: net.choice(net.last(net.block[0].forward(x)))),
            {"blocks": "block"},
            "'0.block' ran, but its DilutedLinear was not called",
        ),
        (
            lambda: Plain(lambda net, x: net.choice(net.block(x))),
            {"blocks": "block"},
            "holds the output layer",
        ),
    ],
)
def test_what_blocks_cannot_serve_is_refused_by_name(scheme, build, options, message):
    network = build()
    before = weights(network)

    def learn():
        (model := scheme(network, **options))(torch.randn(8, 6))
        th.reinforce(model, 1)

    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        learn()
    for name, values in before.items():
        assert values.is_meta or network.get_parameter(name).equal(values)


@both
def test_a_block_may_be_given_its_width(scheme):
    model = scheme(halved(), blocks={"0": 6})
    before = model[0].weight.clone()
    assert not trained(model, torch.randn(8, 6))[0].weight.equal(before)


@both
def test_an_embedding_and_a_transformer_are_blocks(scheme):
    parts = nn.Embedding(9, 8), nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True)
    body = th.convert(nn.Sequential(*parts), report=False)
    model = scheme(nn.Sequential(body, nn.Flatten(), linear(5 * 8, 3, th.Choice())))
    assert [block.features for block in model.prepare().blocks] == [8, 8]
    before = weights(model)
    after = weights(trained(model, torch.randint(9, (8, 5))))
    assert not [name for name in before if "weight" in name and before[name].equal(after[name])]


@both
def test_the_modules_cannot_be_renumbered(scheme):
    model = scheme(stack())
    for edit in lambda: model.pop(1), lambda: model.insert(1, nn.Identity()):
        with pytest.raises(TypeError, match="knows its blocks by name"):
            edit()
    assert len(model) == 3


def test_a_block_that_lacks_its_activation_is_reported():
    with pytest.warns(UserWarning, match="'0.block' is one linear layer"):
        th.LocalHeads(Plain(usual, nn.Identity), blocks="block")


def test_a_direction_serves_direct_feedback_but_no_head():
    direct, local = (scheme(stack(nn.Identity())) for scheme in (th.DirectFeedback, th.LocalHeads))
    before = direct[0].weight.clone()
    for model in direct, local:
        model.set_credit(torch.randn_like(model(torch.randn(8, 6))))
    th.modulate(direct, 1)
    assert not direct[0].weight.equal(before)
    with pytest.raises(RuntimeError, match="set_credit gives neither"):
        th.modulate(local, 1)


def test_a_scheme_with_blocks_must_say_what_they_get():
    with pytest.raises(RuntimeError, match="must implement assign"):
        trained(th.CreditScheme(stack(), blocks=None), torch.randn(8, 6))
