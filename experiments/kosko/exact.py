"""The exact solution of an edge, eq. 9, against numerical integration."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import torch_hebb as th
from experiments import Claim, Result, new_figure
from torch_hebb import theory

NODES, CAUSE, EFFECT = 3, 0, 1


def exact(duration: float, time_steps: Sequence[float], seed: int) -> Result:
    """Eqs. 1 and 3 for a fully connected network, by Runge-Kutta and by the map's own steps."""
    generator = np.random.default_rng(seed)
    frequency, phase = generator.uniform(0.5, 2.5, (2, NODES))
    between = 1 - np.eye(NODES)
    first = generator.uniform(-0.2, 0.2, (NODES, NODES)) * between

    def observation(t: np.ndarray) -> np.ndarray:
        return 0.5 + 0.3 * np.sin(np.multiply.outer(t, frequency) + phase)

    def velocity(t: np.ndarray, both: np.ndarray) -> np.ndarray:
        state, weight = both[:NODES], both[NODES:].reshape(NODES, NODES)
        change = weight @ state - state + observation(t)
        return np.append(change, np.outer(change, change) * between)

    times = np.linspace(0, duration, 5001)
    start = np.append(observation(times[0]), first)
    path = solve_ivp(velocity, (0, duration), start, t_eval=times, rtol=1e-11, atol=1e-13).y.T
    changes = torch.tensor(np.array([velocity(*at) for at in zip(times, path, strict=True)]))
    cause, integrated = torch.tensor(path[:, [CAUSE, NODES + NODES * EFFECT + CAUSE]]).T
    rest = changes[:, EFFECT] - integrated * cause
    p, q = theory.edge_coefficients(cause, changes[:, CAUSE], rest)
    solved = theory.exact_edge(torch.tensor(times), p, q, initial=first[EFFECT, CAUSE])
    error = float((solved - integrated).abs().max())

    gaps = []
    for dt in time_steps:
        seen = torch.tensor(observation(dt * np.arange(round(duration / dt))))
        gaps.append(abs(_last_edge(torch.tensor(first), seen, dt) - float(solved[-1])))

    figure, (left, right) = new_figure(columns=2)
    left.plot(times, solved, label="eq. 9")
    left.plot(times[::125], integrated[::125], ".", label="Runge-Kutta")
    left.set(xlabel="time", ylabel="edge")
    left.legend()
    right.loglog(time_steps, gaps, "o-")
    right.set(xlabel="dt", ylabel="CausalMap's last edge, less eq. 9")
    order = float(np.polyfit(np.log(time_steps), np.log(gaps), 1)[0])
    claims = [
        Claim("Eq. 9 solves eqs. 1 and 3.", f"largest difference {error:.0e}", error < 1e-5),
        Claim(
            "The map's steps converge to it.",
            f"difference {gaps[-1]:.0e} at dt = {time_steps[-1]:g}, falling as dt^{order:.2f}",
            order > 0.8,
        ),
    ]
    return Result(figure, {"error": error, "dt": list(time_steps), "gap": gaps}, claims)


def _last_edge(first: Tensor, observation: Tensor, dt: float) -> float:
    rule = th.rules.DifferentialHebbian(rate=1 / dt)
    causal = th.CausalMap(NODES, rule=rule, standardize=False, dtype=torch.float64)
    causal.weight.copy_(first)
    causal.run(len(observation), observation[0], observation=observation, dt=dt, learn=True)
    return float(causal.weight[EFFECT, CAUSE])
