import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from torchvision import models

import torch_hebb as th


def vision_transformer():
    model = models.VisionTransformer(32, 8, 2, 2, 16, 32, num_classes=10)
    nn.init.normal_(model.heads.head.weight)  # it starts at zero, which any copy would match
    return model


MODELS = {
    "resnet": lambda: models.ResNet(models.resnet.BasicBlock, [1] * 4, 10),
    "mobilenet": lambda: models.mobilenet_v3_small(num_classes=10, width_mult=0.25),
    "densenet": lambda: models.DenseNet(4, (2, 2), 8, num_classes=10),
    "vision transformer": vision_transformer,
    "convnext": lambda: models.ConvNeXt(
        [models.convnext.CNBlockConfig(8, None, 2)], num_classes=10
    ),
    "swin": lambda: models.SwinTransformer([4, 4], 8, [2], [2], [4, 4], stochastic_depth_prob=0),
}


@pytest.mark.parametrize("name", MODELS)
def test_torchvisions_models_give_the_same_outputs_take_a_reward_and_come_back(name):
    original, x = MODELS[name](), torch.randn(4, 3, 32, 32)
    network = th.convert(original, report=False)
    with torch.no_grad():
        torch.testing.assert_close(network.eval()(x), original.eval()(x), rtol=0, atol=1e-4)
    model = th.Feedback(nn.Sequential(network.train(), th.Choice()), fixed=name == "resnet")
    before = {key: each.clone() for key, each in network.named_parameters()}
    th.reinforce(model, model(x).argmax(1) == 0)
    still = {key for key, each in network.named_parameters() if torch.equal(each, before[key])}
    assert {key for key in still if key.endswith("weight")} == set()
    original.load_state_dict(th.revert(network).state_dict())
    with torch.no_grad():
        torch.testing.assert_close(original.eval()(x), network.eval()(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("need_weights", [False, True])
def test_attention_takes_torchs_masks_and_shapes(batch_first, need_weights):
    original = nn.MultiheadAttention(4, 2, kdim=3, vdim=5, bias=False, batch_first=batch_first)
    attention = th.convert(original, report=False)
    sequences = [torch.randn(2, steps, width) for steps, width in ((3, 4), (6, 3), (6, 5))]
    batched = [each if batch_first else each.transpose(0, 1) for each in sequences]
    padding = torch.arange(6) >= torch.tensor([[4], [6]])
    for inputs, options in (
        (batched, {"key_padding_mask": padding, "attn_mask": torch.eye(3, 6).bool()}),
        (batched, {"attn_mask": torch.randn(4, 3, 6), "average_attn_weights": False}),
        ([each[0] for each in sequences], {"key_padding_mask": padding[0]}),
    ):
        results = (
            each(*inputs, need_weights=need_weights, **options) for each in (attention, original)
        )
        torch.testing.assert_close(*results)


def test_it_reports_keeps_hooks_and_what_is_frozen_and_leaves_the_model_alone(capsys):
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 50), nn.PReLU(), nn.Linear(50, 40))
    model[0].requires_grad_(False)
    model[3].register_forward_hook(lambda module, inputs, output: 0 * output)
    before, network = copy.deepcopy(model.state_dict()), th.convert(model, 0.5)
    assert "1 Embedding, 2 Linear" in (report := capsys.readouterr().out)
    assert "These stay fixed: 0.weight, 2.weight." in report
    assert not network(torch.tensor([1])).any()
    assert network[3].mask.float().mean() == pytest.approx(0.5, abs=0.05)
    assert torch.equal(network[3].weight, model[3].weight * network[3].mask)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_pretrained_layers_feedback_starts_from_the_mirror_unless_it_is_fixed():
    model = nn.Sequential(nn.Linear(4, 30), nn.ReLU(), nn.Linear(30, 20))
    for fixed in (False, True):
        top = th.Feedback(th.convert(model, report=False), fixed=fixed)[2]
        cosine = torch.cosine_similarity(top.feedback.flatten(), top.weight.flatten(), 0)
        assert cosine.abs() < 0.2 if fixed else 0.9 < cosine < 0.999


def test_what_has_no_plastic_form_is_refused_by_name_unless_it_is_kept():
    model = nn.ModuleDict({"reader": nn.LSTM(2, 2), "up": nn.ConvTranspose2d(1, 1, 1)})
    model["head"] = nn.Linear(2, 2)
    with pytest.raises(
        TypeError, match=r"LSTM \(module 'reader'\).*ConvTranspose2d \(module 'up'\)"
    ):
        th.convert(model)
    with pytest.raises(ValueError, match="no such module"):
        th.convert(model, keep=["raeder"])
    assert type(th.convert(model, keep=["reader", "up"], report=False)["head"]) is th.DilutedLinear


def test_an_embedding_learns_its_tokens_but_not_the_padding():
    table = th.DilutedEmbedding(5, 8, padding_idx=0)
    model = th.Feedback(nn.Sequential(table, th.DilutedLinear(8, 2, activation=th.Choice())))
    before = table.weight.clone()
    for _ in range(2):
        th.reinforce(model, model(torch.tensor([0, 1, 2]))[:, 0])
    turned = torch.cosine_similarity(table.weight, before)
    assert not table.weight[0].any()
    assert (turned[1:3] < 1 - 1e-6).all()
    assert turned[3:].tolist() == pytest.approx([1, 1], abs=1e-6)


def perceptron():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))


def converted(model, *args, **options):
    return th.convert(model, *args, report=False, **options)


def rewarded(network, x, scheme=th.Feedback):
    """Give a network three rewards, and return the names of the parameters that they changed."""
    before = {name: each.clone() for name, each in network.named_parameters()}
    model = scheme(nn.Sequential(network, th.Choice()))
    for _ in range(3):
        th.reinforce(model, model(x).argmax(-1) == 0)
    return {name for name, each in network.named_parameters() if not each.equal(before[name])}


# The copy computes the same function, or the model is refused


class Centred(nn.Conv2d):
    def _conv_forward(self, x, weight, bias):
        return super()._conv_forward(x, weight - weight.mean(), bias)


class Doubled(nn.Linear):
    def __call__(self, x):
        return 2 * super().__call__(x)


class Asking(nn.Sequential):
    def forward(self, x):
        for module in self:
            x = module(x).relu() if isinstance(module, nn.Linear) else module(x)
        return x


def altered(change):
    model = perceptron()
    change(model)
    return model


def tie_by_transpose(model):
    model[2] = nn.Linear(8, 4)
    model[2].weight = nn.Parameter(model[0].weight.T)


REFUSED = {
    "has a _conv_forward of its own": lambda: Centred(2, 3, 3),
    "has a __call__ of its own": lambda: Doubled(2, 3),
    r"'2'\) has a forward of its own": lambda: altered(lambda m: setattr(m[2], "forward", abs)),
    "asks in its forward whether a module is a Linear": lambda: Asking(nn.Linear(2, 2)),
    "has a hook that refers to the original": lambda: altered(
        lambda m: m[1].register_forward_hook(lambda _, x, y: y * m[0].weight.mean())
    ),
    "has a forward that refers to the original": lambda: altered(
        lambda m: setattr(m[1], "forward", lambda x, layer=m[2].forward: layer(x))
    ),
    "has a 'mask', which means something else": lambda: altered(
        lambda m: m[0].register_buffer("mask", torch.ones(8, 4))
    ),
    "transpose": lambda: altered(tie_by_transpose),
    r"Linear .*pruning": lambda: prune.identity(nn.Linear(2, 2), "bias"),
    r"MultiheadAttention .*pruning": lambda: prune.identity(
        nn.MultiheadAttention(4, 2), "in_proj_weight"
    ),
    "parametrization": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)),
    "no weights yet": lambda: nn.LazyLinear(2),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_could_make_the_copy_another_function_is_refused_by_name(words):
    with pytest.raises(TypeError, match=f"cannot be converted: .*{words}"):
        converted(REFUSED[words]())


class Zeroed(nn.Linear):
    def reset_parameters(self):
        super().reset_parameters()
        nn.init.zeros_(self.bias)


class Tapped(nn.Module):
    """It has all that a user may put on a layer, and reads its layers' settings and weights."""

    def __init__(self):
        super().__init__()
        self.conv, self.first, self.last = nn.Conv1d(2, 4, 3), Zeroed(4, 4), nn.Linear(4, 3)
        self.conv.register_buffer("factor", torch.rand(4, 1))
        self.conv.power, self.conv.squash = 2, nn.Softsign()
        self.conv.register_forward_hook(
            lambda conv, _, y: conv.squash(y * conv.factor) ** conv.power
        )
        self.first.register_forward_hook(self.note)
        self.bias = self.last.bias

    def note(self, module, inputs, output):
        self.early = output

    def forward(self, x):
        h = self.conv(F.pad(x, (self.conv.kernel_size[0] - 1, 0))).mean(-1)
        return F.linear(self.first(h).tanh() + self.early, self.last.weight, self.last.bias)


@pytest.mark.parametrize("scheme", [th.Feedback, th.Perturbation])
def test_hooks_and_extras_serve_the_copy_and_come_back_with_what_was_learnt(scheme):
    (model := Tapped())(torch.randn(2, 2, 5))
    network, x = converted(model), torch.randn(6, 2, 5)
    torch.testing.assert_close(network(x), model(x))
    assert {"conv.weight", "first.weight", "last.weight"} <= rewarded(network, x, scheme)
    plain = th.revert(network)
    assert type(plain.first) is Zeroed
    assert plain.bias is plain.last.bias
    model.load_state_dict(plain.state_dict())
    torch.testing.assert_close([plain(x), model(x)], [network(x)] * 2)


class Transposed(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.w, self.b = (
            nn.Parameter(torch.randn(inputs, outputs)),
            nn.Parameter(torch.rand(outputs)),
        )

    def forward(self, x):
        return x @ self.w + self.b


def registered(describe):
    kind = type("Foreign", (Transposed,), {})
    th.register_conversion(kind)(describe)
    return nn.Sequential(kind(4, 4), nn.Tanh(), kind(4, 4))


def test_a_registered_layer_converts_learns_and_comes_back():
    model = registered(lambda m: (nn.Linear(*m.w.shape), {"weight": m.w.T, "bias": m.b}))
    model[2].w.requires_grad_(False)
    network, x = converted(model), torch.randn(6, 4)
    torch.testing.assert_close(network(x), model(x))
    assert rewarded(network, x) == {"0.weight", "0.threshold", "2.threshold"}
    model.load_state_dict((plain := th.revert(network)).state_dict())
    torch.testing.assert_close(model(x), network(x))
    assert [each.requires_grad for each in plain.parameters()] == [True, True, False, True]


@pytest.mark.parametrize(
    ("tensors", "words"),
    [
        (lambda m: {"weight": m.w, "bias": m.b}, "gives another output"),
        (lambda m: {"weight": m.w.T}, "gives another output"),
        (lambda m: {"weight": m.w.T.contiguous(), "bias": m.b}, "from other tensors"),
        (lambda m: {"weight": m.w.T[:2]}, r"of shape \(2, 4\)"),
        (lambda m: m.w.T, "must return a Linear"),
    ],
)
def test_a_wrong_registration_is_refused(tensors, words):
    with pytest.raises((TypeError, ValueError), match=words):
        converted(registered(lambda m: (nn.Linear(4, 4), tensors(m))))


# The way back


def test_attention_ties_and_dilution_come_back_also_from_a_pickle():
    block = nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)
    model = nn.Sequential(nn.Embedding(5, 4), block, nn.Linear(4, 5, bias=False))
    model[2].weight = model[0].weight
    network, x = converted(model, 0.3), torch.randint(5, (6, 3))
    rewarded(network, x)
    plain = th.revert(pickle.loads(pickle.dumps(network)).double())
    assert [type(each) for each in plain.modules()] == [type(each) for each in model.modules()]
    assert plain[2].weight is plain[0].weight
    assert plain[2].weight.dtype is torch.float64
    assert all(type(each) is nn.Parameter and each.requires_grad for each in plain.parameters())
    model.load_state_dict(plain.state_dict())
    torch.testing.assert_close(model(x), network(x))


def test_a_layer_that_was_pruned_later_comes_back_and_a_broken_tie_is_refused():
    model, x = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4)), torch.randn(6, 4)
    prune.l1_unstructured((network := converted(model))[0], "weight", 0.5)
    torch.testing.assert_close(th.revert(network)(x), network(x))
    model[1].weight = model[0].weight
    (network := converted(model))[1].weight = nn.Parameter(torch.eye(4))
    with pytest.raises(ValueError, match="tied"):
        th.revert(network)


def test_layers_that_were_built_plastic_revert_with_their_activations_and_their_wrapper():
    model = th.Feedback(
        nn.Sequential(
            th.DilutedConv1d(2, 4, 2, threshold=0.1, activation=nn.ReLU(), dilution=0.3),
            nn.Flatten(),
            th.DilutedLinear(8, 3, activation=th.Choice(), dilution=0.3, sparse=True),
        )
    )
    th.reinforce(model, model(x := torch.randn(50, 2, 3))[:, 0])
    plain = th.revert(model.eval())
    assert not any(isinstance(k, th.PlasticLayer | th.CreditScheme) for k in plain.modules())
    assert torch.equal(plain(x), model(x))


@pytest.mark.parametrize(
    "make",
    [lambda: th.DilutedRNN(2, 3), lambda: th.DilutedConv2d(1, 3, 2, activation=th.KWinners(1))],
)
def test_what_torch_has_no_layer_for_is_not_reverted(make):
    with pytest.raises(TypeError, match=r"cannot be reverted.*\(module '1'\)"):
        th.revert(nn.Sequential(nn.Identity(), make()))


# Torch's habits

ALL = {"0.weight", "0.threshold", "2.weight", "2.threshold"}


def freeze_each(module):
    for each in module.parameters():
        each.requires_grad = False


FREEZING = {
    "a layer": (lambda m: m[0].requires_grad_(False), {"0.weight", "0.threshold"}),
    "in a loop": (lambda m: freeze_each(m[2]), {"2.weight", "2.threshold"}),
    "a bias": (lambda m: m[0].bias.requires_grad_(False), {"0.threshold"}),
    "a bias by its flag": (lambda m: setattr(m[2].bias, "requires_grad", False), {"2.threshold"}),
    "a weight": (lambda m: m[0].weight.requires_grad_(False), {"0.weight"}),
    "all weights": (
        lambda m: [m[k].weight.requires_grad_(False) for k in (0, 2)],
        {"0.weight", "2.weight"},
    ),
    "all but the head": (
        lambda m: m.requires_grad_(False)[2].requires_grad_(),
        {"0.weight", "0.threshold"},
    ),
}


@pytest.mark.parametrize("how", FREEZING)
@pytest.mark.parametrize("when", ["before", "after", "in a copy", "in a pickle"])
def test_what_is_frozen_stays_fixed_and_the_rest_learns(how, when):
    (freeze, fixed), model = FREEZING[how], perceptron()
    if when == "before":
        freeze(model)
    first = network = converted(model)
    if when.startswith("in"):
        network = copy.deepcopy(first) if when == "in a copy" else pickle.loads(pickle.dumps(first))
    if when != "before":
        freeze(network)
    assert rewarded(network, x := torch.randn(6, 4)) == ALL - fixed
    frozen = {
        name for name, each in th.revert(network).named_parameters() if not each.requires_grad
    }
    assert frozen == {name.replace("threshold", "bias") for name in fixed}
    assert rewarded(first.requires_grad_(), x) == ALL


def test_a_state_releases_nothing_and_a_model_that_is_all_frozen_takes_no_reward():
    network, x = converted(perceptron()).requires_grad_(False), torch.randn(6, 4)
    network.load_state_dict(converted(perceptron()).state_dict())
    with pytest.raises(RuntimeError, match="frozen by requires_grad"):
        rewarded(network, x)
    assert not network.requires_grad_()(x).requires_grad


def test_the_optimizer_moves_a_bias_beside_a_frozen_weight_as_reinforce_does():
    (model := perceptron())[0].weight.requires_grad_(False)
    direct, x = th.Feedback(converted(model).append(th.Choice())), torch.randn(6, 4)
    direct(x)  # which seeds the choice
    optimizer = th.LocalOptimizer(stepped := copy.deepcopy(direct))
    th.reinforce(direct, direct(x)[:, 0])
    optimizer.collect(stepped(x)[:, 0])
    optimizer.step()
    assert not torch.equal(direct[0].bias, model[0].bias)
    torch.testing.assert_close(stepped.state_dict(), direct.state_dict())


def test_freezing_takes_effect_in_a_wrapper_that_has_run():
    model, x = th.Feedback(converted(perceptron()).append(th.Choice())), torch.randn(6, 4)
    th.reinforce(model, model(x)[:, 0])
    model[0].weight.requires_grad_(False)
    before = model[0].weight.clone(), model[0].bias.clone()
    th.reinforce(model, model(x)[:, 0])
    assert (model[0].weight.equal(before[0]), model[0].bias.equal(before[1])) == (True, False)


def test_a_bias_alone_follows_the_gradient_and_plastic_false_stops_it_too():
    model, x, credit = nn.Linear(4, 3), torch.randn(6, 4), torch.randn(6, 3)
    model.weight.requires_grad_(False)
    wrapper = th.Feedback(layer := converted(model), rule=th.rules.ThreeFactor(1.0))
    wrapper(x)
    wrapper.set_credit(credit)
    th.modulate(wrapper, 1)
    torch.testing.assert_close(layer.bias - model.bias, credit.sum(0))
    layer.plastic = False
    assert rewarded(layer, x) == set()


def test_a_frozen_projection_of_attention_stays_fixed_and_is_reported(capsys):
    block = nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)
    block.self_attn.out_proj.requires_grad_(False)
    changed = rewarded(th.convert(block), torch.randn(6, 3, 4))
    assert "self_attn.q_proj.weight" in changed
    assert not any("out_proj" in name for name in changed)
    assert "fixed: self_attn.out_proj.weight, self_attn.out_proj.bias." in capsys.readouterr().out


WRITES = {
    "init": lambda layer: nn.init.constant_(layer.bias, 2.0),
    "data": lambda layer: layer.bias.data.fill_(2),
    "new data": lambda layer: setattr(layer.bias, "data", torch.full((2,), 2.0)),
    "entries": lambda layer: [layer.bias.data[k:].zero_().add_(2) for k in (0, 1)],
    "index": lambda layer: layer.bias.__setitem__(slice(None), 2),
    "assigned": lambda layer: setattr(layer, "bias", nn.Parameter(torch.full((2,), 2.0))),
    "added": lambda layer: setattr(layer, "bias", layer.bias.zero_().add_(2)),
}


@pytest.mark.parametrize("how", WRITES)
def test_a_write_to_the_bias_takes_effect(how):
    for layer in converted(nn.Linear(3, 2)), th.DilutedLinear(3, 2, activation=nn.Identity()):
        WRITES[how](layer)
        assert layer(torch.zeros(3)).tolist() == layer.bias.tolist() == [2, 2]
        assert layer.bias.detach().numpy().tolist() == copy.deepcopy(layer.bias).tolist() == [2, 2]
        assert pickle.loads(pickle.dumps(layer.bias)).tolist() == [2, 2]


def test_a_model_in_eval_mode_is_reported_and_takes_no_reward_until_it_is_woken(capsys):
    network, x = th.convert(perceptron().eval()), torch.randn(6, 4)
    assert "2 of the layers are in eval() mode" in capsys.readouterr().out
    with pytest.raises(RuntimeError, match=r"eval\(\) mode.*call train\(\)"):
        rewarded(network, x)
    assert rewarded(network.train(), x) == ALL


def test_a_dict_that_reaches_a_choice_is_told_what_to_do():
    with pytest.raises(TypeError, match=r"Choice .* dict with \['logits'\].*model\(x\)\["):
        th.Choice()({"logits": torch.zeros(2)})


def test_a_converted_model_compiles():
    network, x = converted(perceptron()).eval(), torch.randn(6, 4)
    found = torch.compile(network, backend="aot_eager", fullgraph=True)(x)
    torch.testing.assert_close(found, network(x))
