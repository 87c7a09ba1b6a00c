import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.nn.utils import prune

import torch_hebb as th
from experiments.causal import families
from torch_hebb import kernels
from torch_hebb.data import autoregression, lorenz96
from torch_hebb.rules import AntiHebbian, DifferentialHebbian, ErrorCorrecting, PlainHebbian

SERIES, GRAPH = autoregression(4, 700, density=0.3)
HOLED = SERIES.where(torch.rand(700, 4, generator=torch.Generator().manual_seed(0)) > 0.05, np.nan)
SOLVED = [{}, {"signal": "levels", "lags": 2}, {"signal": "changes", "lags": 3}]
RULES = [
    {"rule": PlainHebbian(rate=0.01, decay=1.0)},
    {"rule": DifferentialHebbian(lag=1)},
    {"rule": ErrorCorrecting(decay=0.1), "lags": 2},
    {"rule": ErrorCorrecting(signal="levels")},
]
every_kind = pytest.mark.parametrize("options", SOLVED + RULES, ids=str)


def learnt(*chunks, **options):
    causal = th.CausalMap(chunks[0].shape[-1], **options)
    for chunk in chunks:
        causal.observe(chunk)
    return causal


def same_state(one, other):
    return all(torch.equal(value, other[name]) for name, value in one.items())


def least_squares(features, targets):
    features = torch.cat([features, torch.ones_like(features[:, :1])], dim=1)
    return torch.linalg.lstsq(features, targets).solution[:-1].T


def auroc(weight, graph):
    off = ~torch.eye(len(graph), dtype=torch.bool)
    return roc_auc_score(graph[off], weight[off].abs())


@pytest.mark.parametrize("compiled", [False, True])
def test_equation_8_by_hand(compiled):
    series = torch.tensor([[0, 1], [2, 2], [3, 5], [3, 3]])
    with kernels.use_compiled(compiled):
        causal = learnt(series, rule=DifferentialHebbian(lag=1), lags=2, standardize=False)
    assert causal.weight_by_lag.tolist() == [[[0, 1], [3 * 2 - 2 * 1, 0]], [[0, 0], [-2 * 2, 0]]]
    assert causal.links() == [(0, 1, 1, 4), (1, 0, 1, 1)]


@pytest.mark.parametrize("rule", [PlainHebbian(0.1, 2, 0.5), DifferentialHebbian(0.1, 1, 0.5)])
def test_a_rule_does_in_a_map_what_it_does_in_a_layer(rule):
    layer = th.DilutedRecurrent(4, hebbian=rule, activation=torch.nn.Identity())
    for row in SERIES[:30]:
        layer.impose(row, row)
        layer.hebbian_update()
    torch.testing.assert_close(
        learnt(SERIES[:30], rule=rule, standardize=False).weight, layer.weight
    )


@pytest.mark.parametrize("options", RULES, ids=str)
def test_compiled_equals_plain(options):
    options = {**options, "mask": GRAPH, "dtype": torch.float64}
    with kernels.use_compiled(False):
        plain = learnt(HOLED[:200], **options)
    torch.testing.assert_close(
        learnt(HOLED[:200], **options).edges, plain.edges, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("signal", ["levels", "changes"])
def test_the_solver_is_least_squares(signal):
    x = SERIES if signal == "levels" else SERIES.diff(dim=0)
    past, now = torch.cat([x[2:-1], x[1:-2], x[:-3]], dim=1), x[3:]
    options = {"signal": signal, "lags": 3, "self_connections": True, "dtype": torch.float64}
    slopes = learnt(SERIES, standardize=False, **options).weight_by_lag
    torch.testing.assert_close(torch.cat(list(slopes), dim=1), least_squares(past, now))
    inverse = torch.cat([now[:, 1:2], past], dim=1).T.cov().inverse()
    partial = -inverse[0, 1:] / (inverse[0, 0] * inverse.diagonal()[1:]).sqrt()
    torch.testing.assert_close(learnt(SERIES, **options).weight_by_lag[:, 1].flatten(), partial)


def test_the_local_rule_settles_at_the_solution():
    series = autoregression(4, 50_000).series
    rule = learnt(series, rule=ErrorCorrecting(), standardize=False)
    solved = learnt(series, signal="changes", standardize=False)
    torch.testing.assert_close(rule.weight, solved.weight, atol=0.02, rtol=0)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_chunks_give_exactly_the_whole(options, dtype):
    series = torch.cat([HOLED, *[SERIES] * 11, HOLED])
    chunks = series.tensor_split([1, 2, 2, 3, 100, 699, 1024, 1025, 4500, 8192])
    whole, cut = learnt(series, dtype=dtype, **options), learnt(*chunks, dtype=dtype, **options)
    assert whole.weight.any()
    assert same_state(whole.state_dict(), cut.state_dict())


@every_kind
def test_folding_rows_into_sums_changes_nothing_but_rounding(options):
    trials = [SERIES.roll(n, 1) + 9 * n for n in range(3)] + [SERIES.repeat(11, 1), SERIES]
    whole = th.CausalMap.from_series(trials, **{"lags": 1, **options})
    streamed = th.CausalMap(4, **options)
    for trial in trials:
        streamed.new_trial()
        streamed.observe(trial)
    torch.testing.assert_close(streamed.weight, whole.weight)
    streamed.load_state_dict(whole.state_dict())
    assert same_state(whole.state_dict(), streamed.state_dict())


@every_kind
def test_the_state_does_not_grow(options):
    sizes = [
        {name: value.shape for name, value in learnt(rows, **options).state_dict().items()}
        for rows in (SERIES[:1], SERIES)
    ]
    assert sizes[0] == sizes[1]


@every_kind
def test_units_do_not_matter(options):
    other = SERIES * torch.tensor([1e-6, 1, 300, 1e9]) + torch.tensor([0, 1e6, -5, 1e12])
    expected = learnt(SERIES, **options).weight
    torch.testing.assert_close(learnt(other, **options).weight, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("options", [SOLVED[2], *RULES[1:3]], ids=str)
def test_no_difference_spans_two_trials(options):
    def two_trials(jump):
        causal = learnt(SERIES[:300], **options)
        causal.new_trial()
        causal.observe(SERIES[300:] + jump)
        return causal.weight

    torch.testing.assert_close(two_trials(1000), two_trials(0))


def test_no_lag_spans_two_trials():
    causal = learnt(torch.tensor([[1, 0]]), rule=PlainHebbian(lag=1), lags=3, standardize=False)
    causal.new_trial()
    causal.observe(torch.tensor([[0, 1], [0, 1]]))
    assert not causal.weight.any()


def test_a_missing_value_costs_only_its_own_pairs():
    holed, options = SERIES.clone(), {"rule": DifferentialHebbian(lag=1)}
    holed[::3, 3] = np.nan
    expected = learnt(SERIES, **options).weight[:3, :3]
    assert torch.equal(learnt(holed, **options).weight[:3, :3], expected)
    holed[1::3, 2], holed[2::3, 1] = np.nan, np.nan  # no row is complete
    assert learnt(holed).weight.isfinite().all()
    torch.testing.assert_close(learnt(HOLED).weight, learnt(SERIES).weight, atol=0.08, rtol=0)


@pytest.mark.parametrize("options", [{}, RULES[0], RULES[1]], ids=str)
@pytest.mark.parametrize("value", [0.1, np.nan])
def test_a_constant_or_empty_node_has_no_links_and_disturbs_none(options, value):
    weight = learnt(torch.nn.functional.pad(SERIES, (0, 1), value=value), **options).weight
    assert not weight[4].any()
    assert not weight[:, 4].any()
    torch.testing.assert_close(weight[:4, :4], learnt(SERIES, **options).weight)


def test_exact_copies_leave_the_map_finite_and_right():
    source = SERIES[:, 0]
    weight = learnt(torch.stack([source[1:], source[1:], -source[:-1]], dim=1)).weight
    assert weight[2, :2].tolist() == pytest.approx([-1, -1], abs=1e-3)
    assert weight[:2, 2].abs().max() < 0.15


def test_too_few_rows_give_no_links():
    assert learnt(SERIES[:4]).links() == []


@pytest.mark.parametrize("signal", ["both", "levels", "changes"])
def test_more_coefficients_than_rows_give_a_shrunken_estimate(signal):
    series = torch.randn(50, 60)
    series[1:, 1] += 3 * series[:-1, 0]
    assert learnt(series, signal=signal).links()[0][:3] == (0, 1, 1)


@pytest.mark.parametrize("nodes", [5, 20])
@pytest.mark.parametrize("persistence", [-0.3, 0.0, 0.9])
def test_the_defaults_keep_up_with_least_squares(nodes, persistence):
    series, graph = autoregression(nodes, persistence=persistence, seed=nodes)
    bar = auroc(least_squares(series[:-1], series[1:]), graph)
    assert auroc(learnt(series).weight, graph) > bar - 0.03


@pytest.mark.parametrize("signal", ["both", "levels"])
def test_the_solver_keeps_up_with_least_squares_on_lorenz_96(signal):
    series, graph = lorenz96(8, 500)
    bar = auroc(least_squares(series[:-1], series[1:]), graph)
    assert auroc(learnt(series, signal=signal).weight, graph) > max(bar - 0.03, 0.85)


def test_the_local_rule_finds_links_that_leave_no_trace_in_the_changes():
    (series,), graph = families.third_order(np.random.default_rng(0))
    series, graph, rule = torch.from_numpy(series), torch.from_numpy(graph), ErrorCorrecting()
    assert auroc(learnt(series, rule=rule).weight, graph) > 0.9
    assert auroc(learnt(series, rule=rule, signal="changes").weight, graph) < 0.75


def test_an_edge_that_is_set_by_hand_counts_under_the_local_rule():
    causal = learnt(SERIES, rule=ErrorCorrecting())
    causal.weight[1, 0] = 2
    causal.observe(SERIES[:1])
    assert causal.weight[1, 0] == pytest.approx(2, abs=0.05)


def test_momentum_is_not_credited_to_a_follower():
    series = torch.randn(3000, 2, generator=torch.Generator().manual_seed(0)).double()
    for t in range(2, len(series)):
        series[t, 0] += 1.5 * series[t - 1, 0] - 0.7 * series[t - 2, 0]
        series[t, 1] += series[t - 1, 0]
    assert abs(learnt(series, signal="levels").weight[0, 1]) > 0.3
    assert abs(learnt(series).weight[0, 1]) < 0.06


@every_kind
def test_absent_links_stay_absent(options):
    causal = learnt(SERIES, mask=GRAPH, **options)
    assert torch.equal(causal.weight != 0, GRAPH)
    causal.weight.fill_(1)
    assert torch.equal(causal(torch.ones(4)), GRAPH.sum(1).float())


def test_a_masked_cause_is_left_out_of_the_regression():
    mask = torch.ones(4, 4, dtype=torch.bool)
    mask[:3, 3] = False
    masked, without = learnt(SERIES, mask=mask), learnt(SERIES[:, :3], self_connections=True)
    torch.testing.assert_close(masked.weight[:3, :3], without.weight)


@every_kind
def test_copies_and_saved_states_go_on_alike(options):
    causal, file = learnt(HOLED[:300], mask=GRAPH, **options), io.BytesIO()
    torch.save(causal.state_dict(), file)
    loaded = th.CausalMap(4, **options)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded, copy.deepcopy(causal), causal.double().float()):
        other.observe(HOLED[300:])
        assert torch.equal(other.weight, learnt(HOLED, mask=GRAPH, **options).weight)


@pytest.mark.parametrize("other", [{"num_nodes": 5}, {"lags": 2}, {"rule": PlainHebbian()}])
def test_the_state_of_another_map_is_refused(other):
    causal = th.CausalMap(**{"num_nodes": 4, **other})
    with pytest.raises(RuntimeError, match="arguments that it was saved with"):
        causal.load_state_dict(learnt(SERIES).state_dict())
    assert not causal.weight.any()


def test_the_states_of_format_1_still_load():
    states = torch.load(Path(__file__).parents[1] / "fixtures" / "causal-1.pt", weights_only=True)
    series = states["series"]
    for name, options in {
        "solved": {},
        "online": {"rule": ErrorCorrecting(), "signal": "changes"},
    }.items():
        causal = th.CausalMap(2, **options)
        causal.load_state_dict(states[name])
        causal.observe(series[30:])
        torch.testing.assert_close(causal.weight, learnt(series, **options).weight)


def test_the_sums_of_the_first_release_become_those_of_today():
    path = Path(__file__).parents[1] / "fixtures" / "release-1" / "causal.ckpt"
    stored = torch.load(path, weights_only=True)["state_dict"]
    causal, series = th.CausalMap(6), autoregression(6, 2000).series
    causal.load_state_dict(
        {k.removeprefix("network."): v for k, v in stored.items() if k != "anchor"}
    )
    assert torch.equal(causal.weight, stored["network.weight"])
    torch.testing.assert_close(causal.forecast(3), learnt(series).forecast(3), atol=0.01, rtol=0)
    causal.observe(series[:1])
    torch.testing.assert_close(causal.weight, learnt(series, series[:1]).weight, atol=5e-3, rtol=0)


def bits(value, like):
    return torch.full(like.shape, value, dtype=torch.float64).view(torch.int64)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("options", "name", "damage"),
    [
        ({}, "weight", lambda old: old * np.nan),
        ({}, "edges", lambda old: old[:, :2]),
        ({}, "mask", lambda old: 2.5 * old),
        ({}, "learner.held", lambda old: bits(1e6, old)),
        ({}, "learner.clock", lambda old: bits(-1, old)),
        ({}, "learner.rows", lambda old: bits(np.inf, old)),
        ({}, "learner.rows", lambda old: old[:1].expand(10**9, -1)),
        ({}, "learner.plain_scatter", lambda old: bits(-1, old)),
        ({}, "learner.extended_pairs", lambda old: old.float()),
        (RULES[2], "learner.synapses", lambda old: bits(np.nan, old)),
        (RULES[2], "learner.steps", lambda old: None),
    ],
)
def test_a_damaged_state_is_refused_before_anything_is_copied(options, name, damage, header):
    causal, state = learnt(SERIES[:50], **options), learnt(SERIES, **options).state_dict()
    before, state[name] = copy.deepcopy(causal.state_dict()), damage(state[name])
    if not header:
        del state["_extra_state"]
    with pytest.raises((ValueError, RuntimeError), match=name):
        causal.load_state_dict(state, strict=False)
    assert same_state(causal.state_dict(), before)


def test_a_map_on_the_meta_device_takes_a_whole_state_or_none():
    causal, source = th.CausalMap(4, device="meta"), learnt(SERIES[:300])
    with pytest.raises(RuntimeError, match="whole state"):
        causal.load_state_dict({"weight": source.weight}, strict=False, assign=True)
    causal.load_state_dict(source.state_dict(), assign=True)
    causal.observe(SERIES[300:])
    assert torch.equal(causal.weight, learnt(SERIES).weight)


@every_kind
def test_autocast_changes_nothing_and_no_buffer_is_float64(options):
    with torch.autocast("cpu"), kernels.use_compiled(False):
        causal = learnt(HOLED[:60], **options)
    torch.testing.assert_close(causal.weight, learnt(HOLED[:60], **options).weight)
    assert torch.float64 not in {buffer.dtype for buffer in causal.buffers()}


def test_coefficients_that_overflow_the_weights_are_refused():
    causal = learnt(SERIES[:1], standardize=False, dtype=torch.float16)
    before = copy.deepcopy(causal.state_dict())
    with pytest.raises(th.DivergenceError, match="float16"):
        causal.observe(SERIES * torch.tensor([1e9, 1, 1, 1]))
    assert same_state(causal.state_dict(), before)


def test_a_pruned_map_refuses_to_learn():
    causal = prune.random_unstructured(th.CausalMap(4), "weight", 0.5)
    with pytest.raises(RuntimeError, match="mask="):
        causal.observe(SERIES)


def test_types_and_devices():
    expected = learnt(SERIES).weight
    half = learnt(SERIES[:300]).half()
    half.observe(SERIES[300:])
    assert torch.equal(half.weight, expected.half())
    with torch.device("meta"):
        causal = th.CausalMap(4)
    assert all(tensor.is_meta for tensor in (*causal.parameters(), *causal.buffers()))
    causal.to_empty(device="cpu").reset_parameters()
    with torch.autocast("cpu"), torch.inference_mode():
        causal.observe(SERIES.numpy()[::-1][::-1][:300])
    causal.observe(SERIES[300:].tolist())
    assert torch.equal(causal.weight, expected)


@every_kind
@pytest.mark.parametrize(
    ("series", "message"),
    [(SERIES.T, "transpose"), (SERIES / 0, "infinite"), (SERIES * 1e200, "rescale")],
    ids=["turned", "infinite", "huge"],
)
def test_a_refused_series_changes_nothing(options, series, message):
    causal = learnt(SERIES, **options)
    before = copy.deepcopy(causal.state_dict())
    with pytest.raises(ValueError, match=message):
        causal.observe(series)
    with pytest.raises(RuntimeError, match="eval"):
        causal.eval().observe(SERIES)
    assert same_state(causal.state_dict(), before)


def test_bad_arguments():
    with pytest.raises(TypeError, match="DifferentialHebbian"):
        th.CausalMap(2, rule=AntiHebbian())
    with pytest.raises(ValueError, match="works on changes"):
        th.CausalMap(2, rule=DifferentialHebbian(), signal="levels")
    with pytest.raises(TypeError, match="dates or text"):
        th.CausalMap(2).observe([["2024-01-01", 1.0]])
    with pytest.raises(FloatingPointError, match="lower its rate"):
        learnt(SERIES * 100, rule=ErrorCorrecting(), standardize=False)


def chain(**options):
    causal = th.CausalMap(3, **options)
    causal.weight.copy_(torch.tensor([[0, 0, 0], [0.5, 0, 0], [0, -2, 0]]))
    return causal


def test_equation_1_by_hand():
    state = chain()(torch.tensor([2, 4, 1]), torch.tensor([1, 0, 0]), torch.tensor([0, 0, 3]), 0.5)
    assert state.tolist() == [2 + (-2 + 1) / 2, 4 + (1 - 4) / 2, 1 + (-8 - 1 + 3) / 2]


def test_a_clamp_acts_downstream_only():
    causal = chain()
    assert causal.run(3, clamp={0: 2.0})[-1].tolist() == [2, 1, -2]
    assert causal.run(3, clamp={1: 2.0})[-1].tolist() == [0, 2, -4]
    assert torch.equal(causal.weight, chain().weight)
    with pytest.raises(ValueError, match="from 0 to 2"):
        causal.run(3, clamp={3: 1.0})


def test_a_run_learns_from_its_own_states():
    running, watching = (chain(rule=DifferentialHebbian(0.01), standardize=False) for _ in range(2))
    states = running.run(20, observation=SERIES[:20, :3], learn=True)
    watching.observe(states)
    assert torch.equal(running.weight, watching.weight)
    assert not torch.equal(states, chain().run(20, observation=SERIES[:20, :3]))


def test_a_run_that_diverges_is_undone():
    causal = chain(rule=PlainHebbian(), standardize=False)
    with pytest.raises(FloatingPointError):
        causal.run(100, 2.0, observation=3.0, learn=True)
    assert torch.equal(causal.weight, chain().weight)


def test_a_forecast_is_in_the_units_of_the_series():
    series = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0))
    series[:, 0] += 50
    series[1:, 1] += 100 + 3 * series[:-1, 0]
    causal = learnt(series[1:])
    assert causal.forecast(1)[0, 1] == pytest.approx(100 + 3 * series[-1, 0].item(), abs=0.2)
    assert causal.forecast(9)[-1].tolist() == pytest.approx([50, 250], abs=0.2)
    assert causal.forecast(9, clamp={0: 52})[-1].tolist() == pytest.approx([52, 256], abs=0.3)
    assert causal.forecast(9, clamp={1: 255})[-1].tolist() == pytest.approx([50, 255], abs=0.2)
    causal.new_trial()
    with pytest.raises(ValueError, match="last row"):
        causal.forecast(1)
