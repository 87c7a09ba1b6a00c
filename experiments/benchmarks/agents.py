"""An agent's step, compiled against plain, and its time to solve an environment against PPO's.

``python -m experiments.control`` repeats the second part over several seeds.
"""

from collections.abc import Iterator
from functools import partial

import torch_hebb as th
from experiments.benchmarks import Ratio, peak_memory, race
from experiments.benchmarks._peers import MissingPeer, named, peer
from experiments.control import Task, run_agent, run_ppo

NETWORKS = {
    "table": ("FrozenLake-v1", {}),
    "sparse": ("CartPole-v1", {}),
    "deep": ("CartPole-v1", {"network": "deep"}),
    "recurrent": ("CartPole-v1", {"recurrent": True}),
}


def _learn(agent: th.Agent, steps: int, compiled: bool) -> None:
    with th.use_compiled(compiled):
        agent.learn(steps)


def _memory(steps: int) -> str:
    agent = th.Agent("FrozenLake-v1", seed=0).learn(steps // 100)
    early = peak_memory()
    agent.learn(steps - agent.steps)
    growth = (peak_memory() - early) / 1e6
    return f"peak memory grew by {growth:.1f} MB from step {steps // 100:,} to step {steps:,}"


def run(quick: bool) -> Iterator[Ratio | str]:
    yield _memory(100 if quick else 1_000_000)  # first, before other rows raise the peak
    steps = 2 if quick else 100
    for name, (env, settings) in NETWORKS.items():
        sides = [
            partial(_learn, th.Agent(env, seed=0, **settings), steps, compiled)  # type: ignore[arg-type]
            for compiled in (True, False)
        ]
        ours, plain = race(*sides, seconds=0.01 if quick else 1.5)
        yield Ratio(f"a step in {env}, {name} network", "plain path", ours / steps, plain / steps)
    if quick:
        return
    try:
        peer("stable_baselines3")
    except MissingPeer as missing:
        yield str(missing)
        return
    for task in map(Task.named, ("cartpole", "acrobot")):
        agent, ppo = run_agent(task, 0), run_ppo(task, 0)
        note = f"{agent.steps:,} steps against {ppo.steps:,}"
        against = f"PPO of {named('stable-baselines3')}"
        yield Ratio(f"solving {task.env}", against, agent.seconds, ppo.seconds, note)
