"""Frames of the single environment: state against estimate, attack and power, and the packets' fate."""

import logging
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from dos_power_env._lib import plotting
from dos_power_env._lib.checks import Array
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.scenario import Scenario


class Screen:
    """Draws the steps recorded so far. With `window`, it also shows them through pyplot."""

    def __init__(self, scenario: Scenario, window: bool, fps: int) -> None:
        self._span = min(scenario.horizon or EPISODE_STEPS, EPISODE_STEPS)
        heights = [3] * (min(scenario.states, plotting.SHOWN_STATES) + 1) + [1]
        size = 6.4, 1.6 * len(heights) - 0.8  # in whole blocks of 16 pixels, as video codecs like
        self._controlled = scenario.plant.controlled
        self._open(heights, size, window, fps)

    def _open(self, heights: list[int], size: tuple[float, float], window: bool, fps: int) -> None:
        self._figure, self._axes = plotting.new_figure(
            len(heights), size=size, sharex=True, height_ratios=heights
        )
        self._figure.set_layout_engine(None)  # fixed margins, so that a video does not jitter
        self._figure.subplots_adjust(left=0.17, right=0.97, top=0.93, bottom=0.12, hspace=0.4)
        self._figure.set_dpi(100)
        self._canvas = FigureCanvasAgg(self._figure)
        self._window = window
        self._pause = 1 / fps
        self._image: Any = None

    def draw(self, record: list[dict[str, Any]]) -> Array | None:
        for axes in self._axes:
            for line in list(axes.lines):
                line.remove()
        if record:
            self._plot(record)
        self._canvas.draw()
        frame = np.array(self._canvas.buffer_rgba())[..., :3].copy()
        if not self._window:
            return frame
        self._show(frame)
        return None

    def _plot(self, record: list[dict[str, Any]]) -> None:
        def series(key: str) -> Array:
            return np.array([entry[key] for entry in record if key in entry])

        steps = series("step")
        sent = steps[len(steps) - len(series("power")) :] - 1
        *states, powers, packets = self._axes
        for index, axes in enumerate(states):
            if self._controlled:
                plotting.draw_state(axes, steps, series("state"), series("estimate"), index)
            else:
                plotting.draw_error(axes, steps, series("error"), index)
        plotting.draw_powers(powers, sent, series("attack"), series("power"))
        plotting.draw_packets(packets, sent, series("delivered"))
        for axes in (*states, powers):
            axes.relim()
            axes.autoscale_view()
        packets.set(xlim=(steps[0] - 1, steps[0] + self._span + 1), xlabel="step")

    def _show(self, frame: Array) -> None:
        from matplotlib import pyplot

        if self._image is None:
            window = pyplot.figure(figsize=self._figure.get_size_inches(), dpi=100)
            self._image = window.figimage(frame)
            if window.canvas.required_interactive_framework is None:
                logging.getLogger(__name__).warning(
                    'matplotlib has no window to draw in: use render_mode="rgb_array"'
                )
            else:
                window.show()
        self._image.set_data(frame)
        canvas = self._image.figure.canvas
        if canvas.required_interactive_framework is not None:
            canvas.draw_idle()
            canvas.start_event_loop(self._pause)

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
