"""A GIF of an episode."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from torch_hebb import _files

MOST_FRAMES = 500
"""A longer episode is thinned out evenly, so that neither memory nor the file grows with it."""


def check_camera(env: gym.Env) -> None:
    """Refuse an environment that does not render into arrays."""
    if getattr(env, "render_mode", None) != "rgb_array":
        raise ValueError(
            "a GIF needs an environment that draws its frames into arrays; make it with "
            "gymnasium.make(id, render_mode='rgb_array')"
        )


def write(env: gym.Env, rewards: Iterable[float], path: _files.StrPath) -> float:
    """Render a frame at each of an episode's rewards, write the film, and return their sum."""
    frames, stride, total = [], 1, 0.0
    for step, reward in enumerate(rewards):
        total += reward
        if step % stride == 0:
            frames.append(_frame(env))
        if len(frames) > MOST_FRAMES:
            frames, stride = frames[::2], 2 * stride
    # Viewers show a frame of less than 20 ms for much longer than that.
    duration = max(1000 * stride / (env.metadata.get("render_fps") or 30), 20)
    with _files.atomic_path(path) as scratch:
        frames[0].save(
            scratch, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
        )
    return total


def _frame(env: gym.Env) -> Image.Image:
    try:
        pixels: Any = env.render()
    except gym.error.DependencyNotInstalled as error:
        raise RuntimeError(f"cannot draw the episode: {error}") from error
    image = Image.fromarray(np.asarray(pixels, np.uint8)).convert("RGB")
    return image.quantize(method=Image.Quantize.FASTOCTREE)
