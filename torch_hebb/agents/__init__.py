"""Agents that learn to control Gymnasium environments from delayed reward."""

from torch_hebb.agents.agent import Agent
from torch_hebb.agents.t_maze import TMaze

__all__ = ["Agent", "TMaze"]
