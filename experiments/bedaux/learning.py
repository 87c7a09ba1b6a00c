"""Figures 4 to 7: the performance of the full rule."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from experiments import Claim, Result, new_figure
from experiments.bedaux.measure import (
    Performance,
    Settings,
    against_pairs,
    draw,
    listed,
    performance,
)


def dynamics(
    *,
    network: Settings,
    active: Sequence[int],
    pairs: Sequence[int],
    compared_at: int,
    hidden_winners: int | None,
    runs: int,
    cap: float,
    seed: int,
) -> Result:
    """Figure 4: extremal and threshold dynamics, without and with reward.

    The paper does not say how many hidden neurons win. If ``hidden_winners`` is None, as many win
    as are active in a pattern.
    """
    if 1 not in active or len(active) < 2 or not {1, compared_at} <= set(pairs):
        raise ValueError("active must hold 1 and more, and pairs must hold 1 and compared_at")
    figure, axes = new_figure(2, 2, sharex=True, sharey=True)
    curves, data = {}, {}
    panels = itertools.product(("extremal", "threshold"), (False, True))
    for (kind, rewarded), panel in zip(panels, axes.flat, strict=True):
        title = f"{kind} dynamics, {'with' if rewarded else 'no'} reward"
        for n in active:
            changed = {
                **network,
                "active_inputs": n,
                "activity": [network["activity"], n / network["sizes"][-1]],
                "winners": [hidden_winners or n, n] if kind == "extremal" else None,
                "reward_rate": network["reward_rate"] if rewarded else 0,
            }
            curves[kind, rewarded, n] = curve = against_pairs(
                pairs, network=changed, active_outputs=n, runs=runs, cap=cap, seed=seed
            )
            data[f"{title}, {n} active"] = _data(curve)
            draw(panel, curve, f"{n} active")
        panel.set(title=title, xlabel="pairs", ylabel="performance R")
        panel.label_outer()
    axes[1, 0].legend()

    def at(kind: str, rewarded: bool, n: int) -> Performance:
        """Return R at ``compared_at`` pairs, or at the curve's end if that comes earlier."""
        curve = curves[kind, rewarded, n]
        return curve[min(compared_at, max(curve))]

    def words(kind: str, rewarded: bool) -> str:
        ends = {n: max(curves[kind, rewarded, n]) for n in active}
        return "; ".join(
            f"{n} active: {at(kind, rewarded, n)}"
            + (f" at {end} pairs" if end < compared_at else "")
            for n, end in ends.items()
        )

    def helps(kind: str) -> bool:
        return all(at(kind, True, n).at_least > 1.5 * at(kind, False, n).at_most for n in more)

    more, simple = [n for n in active if n > 1], curves["extremal", False, 1]
    crowd = round(network["activity"] * network["sizes"][1])
    changed = {**network, "active_inputs": 1, "activity": None, "winners": [crowd, 1]}
    crowded = performance(**_task({**changed, "reward_rate": 0}, runs, cap, seed), pairs=max(pairs))
    data[f"extremal dynamics, no reward, {crowd} hidden winners"] = _data({max(pairs): crowded})
    single = [curve[1].at_least for curve in curves.values()]
    claims = [
        Claim(
            "Chialvo and Bak's case, extremal with no reward and 1 active, is almost perfect",
            f"R for pairs {listed(simple)}. With {crowd} hidden winners, the last is {crowded}",
            all(point.at_least > 0.7 for point in simple.values()),
        ),
        Claim(
            f"R falls quickly with more active neurons (from here on, {compared_at} pairs)",
            words("extremal", False),
            at("extremal", False, max(active)).at_most < at("extremal", False, 1).at_least / 2,
        ),
        Claim(
            "Reward raises it for more than 1 active", words("extremal", True), helps("extremal")
        ),
        Claim(
            "With thresholds and no reward, 1 active still works, and more is very bad",
            words("threshold", False),
            at("threshold", False, 1).at_least > 0.2
            and all(at("threshold", False, n).at_most < 0.1 for n in more),
        ),
        Claim("Reward improves that impressively", words("threshold", True), helps("threshold")),
        Claim(
            "Thresholds do not do as well as extremal dynamics",
            "the two lines with reward, above",
            sum(at("threshold", True, n).at_most - at("extremal", True, n).at_least for n in active)
            < 0,
        ),
        Claim(
            "For one pair R is close to 1: punishment searches about as fast as chance",
            f"from {min(single):.2f} to {max(single):.2f} over all curves",
            min(single) > 0.6,
        ),
    ]
    return Result(figure, data, claims)


def hidden_activity(
    *, network: Settings, activities: Sequence[float], pairs: int, runs: int, cap: float, seed: int
) -> Result:
    """Figure 5: R against α_H."""
    curve = {
        alpha: performance(
            **_task({**network, "activity": [alpha, network["activity"]]}, runs, cap, seed),
            pairs=pairs,
        )
        for alpha in activities
    }
    figure, axes = new_figure()
    draw(axes, curve)
    axes.set(xlabel="hidden activity α", ylabel="performance R", ylim=(0, None))
    best, low, high = _best(curve), min(curve), max(curve)
    claims = [
        Claim("R is best for α between 0.02 and 0.06", listed(curve), 0.02 <= best <= 0.06),
        _falls("It falls rapidly below 0.02", curve, low),
        _falls("It falls when the activity is too large", curve, high),
    ]
    return Result(figure, _data(curve), claims)


def reward_strength(
    *, network: Settings, ratios: Sequence[float], pairs: int, runs: int, cap: float, seed: int
) -> Result:
    """Figure 6: R against η/ρ."""
    curve = {
        ratio: performance(
            **_task(
                {**network, "reward_rate": ratio * network["punishment_rate"]}, runs, cap, seed
            ),
            pairs=pairs,
        )
        for ratio in ratios
    }
    figure, axes = new_figure()
    draw(axes, curve)
    axes.set(xlabel="reward over punishment, η/ρ", ylabel="performance R", ylim=(0, None))
    claims = [
        Claim("R is best for η/ρ around 2", listed(curve), 1.5 <= _best(curve) <= 3),
        _falls("It falls strongly when the reward is weaker", curve, min(curve)),
        _falls("It also falls, more slowly, when the reward is stronger", curve, max(curve)),
    ]
    return Result(figure, _data(curve), claims)


def dilution(
    *,
    network: Settings,
    dilutions: Sequence[float],
    pairs: Sequence[int],
    compared_at: int,
    runs: int,
    cap: float,
    seed: int,
) -> Result:
    """Figure 7: R against the number of pairs, with thresholds, for several output dilutions."""
    if compared_at not in pairs:
        raise ValueError(f"compared_at must be one of pairs, {pairs}, got {compared_at}")
    curves = {
        d: against_pairs(pairs, **_task({**network, "dilution": [0, d]}, runs, cap, seed))
        for d in dilutions
    }
    figure, axes = new_figure()
    for d, curve in curves.items():
        draw(axes, curve, f"{d:g}")
    axes.set(xlabel="pairs", ylabel="performance R", ylim=(0, None))
    axes.legend(title="dilution")
    compared = {d: curve[min(compared_at, max(curve))] for d, curve in curves.items()}
    gain = compared[max(dilutions)].at_least / compared[min(dilutions)].at_most
    claims = [
        Claim(
            "R is best at dilution 0.9",
            f"for {compared_at} pairs, at dilution {listed(compared)}",
            _best(compared) == 0.9,
        ),
        Claim(
            "With thresholds, only a diluted net performs acceptably",
            f"dilution {max(dilutions):g} beats {min(dilutions):g} by a factor of {gain:.1f}",
            gain >= 5,
        ),
    ]
    return Result(figure, {f"{d:g}": _data(curve) for d, curve in curves.items()}, claims)


def _task(network: Settings, runs: int, cap: float, seed: int) -> dict[str, Any]:
    """In these figures a target has as many active neurons as an input."""
    sampling = {"runs": runs, "cap": cap, "seed": seed}
    return {"network": network, "active_outputs": network["active_inputs"], **sampling}


def _best(curve: Mapping[float, Performance]) -> float:
    return max(curve, key=lambda x: curve[x].at_most)


def _falls(text: str, curve: Mapping[float, Performance], x: float) -> Claim:
    best = _best(curve)
    measured = f"{curve[x]} at {x:g}, against {curve[best]} at {best:g}"
    return Claim(text, measured, curve[x].at_most < 0.8 * curve[best].at_least)


def _data(curve: Mapping[Any, Performance]) -> dict[str, Any]:
    return {f"{x:g}": asdict(point) for x, point in curve.items()}
