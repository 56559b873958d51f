"""What all figures share. They are built without pyplot, so the user's matplotlib backend is left alone."""

import io
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from dos_power_env._lib.checks import Array
from dos_power_env._lib.disk import write_atomically

# The colours are Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK)
# Each baseline has its own colour, line style and marker.
_STYLES = {
    "value-iteration": (BLACK, "-", "o"),
    "index": (BLACK, "--", "o"),
    "greedy": (BLUE, "-", "s"),
    "mean-attack-greedy": (ORANGE, "--", "x"),
    "constant-power": (GREEN, "-.", "^"),
    "constant-drop-rate": (PURPLE, ":", "v"),
    "max-power": (RED, "--", "D"),
    "whittle": (SKY, "-", "*"),
    "largest-error-first": (GREEN, "-", "^"),
    "largest-error-first-tuned": (GREEN, ":", "v"),
    "oldest-first": (ORANGE, "-", "x"),
    "oldest-first-tuned": (ORANGE, ":", "+"),
    "round-robin": (PURPLE, "-", "D"),
    "round-robin-tuned": (PURPLE, ":", "d"),
    "best-age": ("#777777", "--", "*"),
    "best-threshold": ("#8C510A", "-.", "h"),
}
_OTHER_COLOURS = (SKY, "#332288", RED)
_OTHER_MARKERS = "P*Xhp<>"
SHOWN_STATES = 4


def style(policy: str, index: int = 0) -> dict[str, Any]:
    """A baseline looks the same in every figure. Other policies are told apart by `index`."""
    other = _OTHER_COLOURS[index % len(_OTHER_COLOURS)], "-", _OTHER_MARKERS[index % len(_OTHER_MARKERS)]
    colour, line, marker = _STYLES.get(policy, other)
    return {"color": colour, "linestyle": line, "marker": marker, "markersize": 4, "linewidth": 1.4}


def literal(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 4.0), **shared: Any) -> Any:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **shared)
    for one in figure.axes:
        one.spines[["top", "right"]].set_visible(False)
        one.grid(alpha=0.25, linewidth=0.5)
        one.set_axisbelow(True)
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    kind = path.suffix[1:]
    with mpl.rc_context({"pdf.fonttype": 42}):  # Type 42 embeds TrueType fonts, as publishers ask.
        figure.savefig(
            content, format=kind, dpi=200, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    write_atomically(path, content.getvalue())


def save_png(figure: Figure, path: Path, pdf: bool) -> None:
    """Write a PNG file, and with `pdf` a PDF file beside it. An older PDF would show other results."""
    save_figure(figure, path)
    if pdf:
        save_figure(figure, path.with_suffix(".pdf"))
    else:
        path.with_suffix(".pdf").unlink(missing_ok=True)


def label_log_axis(axis: Any) -> None:
    """Label a log axis with plain numbers. matplotlib's own labels overlap on a range of about a decade."""
    low, high = axis.get_view_interval()
    # A short axis gets ticks at 1, 2 and 5 in each decade, and a long one only at the powers of ten.
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def legend(figure: Figure, lines: Any, **layout: Any) -> None:
    """Draw a legend outside the axes."""
    # matplotlib hides a label that starts with an underscore, so each label gets a leading blank.
    figure.legend(
        list(lines), [f" {line.get_label()}" for line in lines], fontsize=9, frameon=False, **layout
    )


def legend_above(axes: Any) -> None:
    """Draw a legend above the axes and to the right, since the left corner may hold a power of ten."""
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 0.98), ncols=8, frameon=False, fontsize=8, columnspacing=1
    )


def draw_state(axes: Any, steps: Array, state: Array, estimate: Array, index: int) -> None:
    name = f"_{{{index + 1}}}$"
    axes.plot(steps, state[:, index], color=BLUE, linewidth=1.3, label=f"state $x{name}")
    axes.plot(steps, estimate[:, index], "--", color=RED, linewidth=1, label=rf"estimate $\hat x{name}")
    states = state.shape[1]
    axes.set_ylabel(f"$x{name} (of {states})" if states > SHOWN_STATES else f"$x{name}")
    legend_above(axes)


def draw_error(axes: Any, steps: Array, error: Array, index: int) -> None:
    """Draw one component of the estimation error, for a loop with no controller to keep its state bounded."""
    name = f"_{{{index + 1}}}"
    axes.plot(steps, error[:, index], color=BLUE, linewidth=1.3, label=rf"error $x{name} - \hat x{name}$")
    axes.set_ylabel("error")
    legend_above(axes)


def draw_controls(axes: Any, steps: Array, control: Array) -> None:
    for i, colour in zip(range(min(control.shape[1], SHOWN_STATES)), COLOURS, strict=False):
        axes.step(steps, control[:, i], where="mid", color=colour, linewidth=1.2, label=f"$u_{i + 1}$")
    axes.set_ylabel("control")
    legend_above(axes)


def draw_powers(axes: Any, steps: Array, attack: Array, power: Array, attack_divisor: float = 1) -> None:
    label = "attack $a$" if attack_divisor == 1 else f"attack $a$ / {attack_divisor:g}"
    axes.step(steps, attack / attack_divisor, where="mid", color=ORANGE, linewidth=1, label=label)
    axes.step(steps, power, where="mid", color=BLUE, linewidth=1.4, label="transmit power $p$")
    axes.set_ylabel("power")
    legend_above(axes)


def draw_packets(axes: Any, steps: Array, delivered: Array) -> None:
    arrived = np.asarray(delivered, dtype=bool)
    axes.plot(steps[arrived], np.ones(arrived.sum()), "o", color=GREEN, markersize=3)
    axes.plot(steps[~arrived], np.zeros((~arrived).sum()), "x", color=RED, markersize=4)
    axes.set(ylim=(-0.6, 1.6), yticks=[0, 1], yticklabels=["lost", "delivered"], ylabel="packet")
