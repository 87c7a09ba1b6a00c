"""A user's own rule that keeps a trace."""

from dataclasses import dataclass

from torch_hebb.rules import Factors, Rule


@dataclass(frozen=True)
class Habituating(Rule):
    rate: float = 0.1

    def factors(self, activity):
        return Factors(activity.post - activity.traces.get("mean", 0.5), activity.pre)

    def next_traces(self, activity):
        return {"mean": (activity.traces.get("mean", 0.5) + activity.post.mean(0)) / 2}
