"""Frames of a network: who was served when, and the stage cost."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from dos_power_env._lib import plotting
from dos_power_env._lib.checks import Array
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.envs.rendering import Screen


def draw_schedule(axes: Any, steps: Array, sent: Array, delivered: Array) -> None:
    """A mark for each packet, from two arrays [steps, loops]."""
    loops = sent.shape[1]
    size = float(np.clip(150 / loops, 1, 4))
    for packets, marker, colour, label in (
        (delivered, "o", plotting.GREEN, "delivered"),
        (sent & ~delivered, "x", plotting.RED, "lost"),
    ):
        when, who = np.nonzero(packets)
        axes.plot(steps[when], who, marker, color=colour, markersize=size, label=label)
    axes.set(ylim=(loops - 0.4, -0.6), ylabel="loop")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_assignment(axes: Any, attack: Array, channel: Array) -> None:
    """Who had each `channel` [steps, loops], on a shade for the `attack` [steps, loops, channels]."""
    by_channel = attack.mean(axis=1).T
    axes.imshow(
        by_channel, cmap="Oranges", aspect="auto", vmin=0, vmax=3.5 * by_channel.max(), interpolation="none"
    )
    when, who = np.nonzero(channel >= 0)
    for loop in np.unique(who).tolist():
        steps = when[who == loop]
        colour = (plotting.BLUE, plotting.BLACK, plotting.GREEN, plotting.PURPLE)[loop % 4]
        size = float(np.clip(230 / len(channel), 3, 8))
        axes.plot(
            steps, channel[steps, loop], ls="", marker=f"${loop}$", color=colour, mew=0.3, markersize=size
        )
    axes.set_ylabel("channel")
    axes.set_title("the loop on each channel; shaded by the attack", loc="right", size=8)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(visible=False)


class NetworkScreen(Screen):
    def __init__(self, window: bool, fps: int) -> None:
        self._open([3, 1], (6.4, 4.0), window, fps)

    def _plot(self, record: list[dict[str, Any]]) -> None:
        steps, cost, sent, delivered = (
            np.array([entry[key] for entry in record]) for key in ("step", "cost", "sent", "delivered")
        )
        schedule, costs = self._axes
        draw_schedule(schedule, steps, sent, delivered)
        plotting.legend_above(schedule)
        costs.step(steps, cost, where="mid", color=plotting.BLUE, linewidth=1.3)
        costs.relim()
        costs.autoscale_view()
        costs.set(xlim=(steps[0] - 1, steps[0] + EPISODE_STEPS), xlabel="step", ylabel="stage cost")
