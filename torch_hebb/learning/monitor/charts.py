"""The Custom Scalars page: three questions, with a chart for each layer that can answer one."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from torch_hebb.learning.monitor.neurons import has_free_activity, is_binary, is_linear
from torch_hebb.learning.monitor.stabilities import Memory
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer

LEARNING = "1. Is it learning?"
NEURONS = "2. Are the neurons in use?"
STEPS = "3. Are the steps sound?"

Page = dict[str, dict[str, list[Any]]]
Chart = tuple[str, str, list[str]]
"""A question, a title and tags."""


def layout(
    layers: Mapping[str, PlasticLayer], tags: Collection[str], scores: Sequence[str]
) -> Page:
    """Return the page for the curves that exist, as ``SummaryWriter.add_custom_scalars`` takes it.

    Args:
        layers: The layers, by the names in their tags.
        tags: The tags of the monitor's curves.
        scores: Regular expressions for the tags of other curves that belong in the first chart.
    """
    page: Page = {LEARNING: {}, NEURONS: {}, STEPS: {}}
    given = [tag for tag in sorted(tags) if tag.startswith(("reward/", "signal/"))]
    if patterns := [f"^{each}$" for each in (*given, *scores)]:
        page[LEARNING]["reward, accuracy or signal"] = ["Multiline", patterns]
    charts = list(_of_choices(tags))
    for tag in sorted(tags):
        if found := re.fullmatch("activity/(.+)/(rate|silent)", tag):
            title = "mean rate" if found[2] == "rate" else "silent neurons"
            charts.append((NEURONS, f"{found[1]}: {title}", [tag]))
    for name, layer in layers.items():
        charts += _of_layer(name, layer, moves=f"step/{name}/relative" in tags)
    for question, title, wanted in charts:
        if patterns := [f"^{re.escape(tag)}$" for tag in wanted if tag in tags]:
            page[question][title] = ["Multiline", patterns]
    return {question: charts for question, charts in page.items() if charts}


def _of_choices(tags: Collection[str]) -> Iterator[Chart]:
    for prefix in sorted({tag.rpartition("/")[0] for tag in tags if tag.startswith("choice/")}):
        choice = prefix.replace("/", " ")
        yield LEARNING, f"{choice}: margin", [f"{prefix}/margin"]
        yield LEARNING, f"{choice}: share of the commonest answer", [f"{prefix}/commonest"]


def _of_layer(name: str, layer: PlasticLayer, *, moves: bool) -> Iterator[Chart]:
    def chart(question: str, title: str, group: str, *endings: str) -> Chart:
        return question, f"{name}: {title}", [f"{group}/{name}/{each}" for each in endings]

    patterns = "stored patterns" if isinstance(layer, Memory) else "earlier answers"
    if isinstance(layer, Memory) or is_binary(layer):
        yield chart(LEARNING, f"{patterns} that hold", "stability", "share_held")
    if layer.winner_share is None:  # most losers stay losers, whatever happens
        yield chart(LEARNING, "positive stabilities", "stability", "share_positive")

    if is_linear(layer):
        yield chart(NEURONS, "dead inputs", "activity", "dead_inputs")
        yield chart(NEURONS, "size of the output", "activity", "rms")
    elif not isinstance(layer.activation, Choice):
        yield chart(NEURONS, "dead neurons", "activity", "dead")
        yield chart(NEURONS, "saturated neurons", "activity", "saturated")
    if has_free_activity(layer):
        yield chart(NEURONS, "neurons that fire", "activity", "mean", "target")

    if moves:
        yield chart(STEPS, "step against the weights", "step", "relative")
        yield chart(STEPS, "size of the weights", "weights", "rms")
        yield chart(STEPS, "alignment of feedback", "feedback", "alignment")
