"""The paper's figures, drawn from the rows of `data`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dos_power_benchmark._lib import Array
from dos_power_benchmark.paper.data import LAWS
from dos_power_env._lib import plotting  # noqa: PLC2701

Table = Sequence[dict[str, Any]]

LABELS = {
    "value-iteration": "optimum",
    "greedy": "greedy",
    "mean-attack-greedy": "mean-attack greedy",
    "constant-power": "best constant power",
    "constant-drop-rate": "best constant drop rate (Theorem 2)",
    "max-power": r"always $p_\mathrm{max}$",
}
_TOTAL = r"$\sum_k \gamma^k (e_k^\top \Sigma e_k + \lambda p_k)$"
_LAM_LABEL = r"price of power $\lambda$"
# `LAWS` lists three families of laws at one mean, and then the same families at a higher mean.
_FAMILY_MARKERS = ("o", "s", "^")


def _columns(rows: Table, names: Sequence[str], **chosen: Any) -> Array:
    """The named columns, of those rows that have the `chosen` values."""
    matching = [row for row in rows if all(row[name] == value for name, value in chosen.items())]
    return np.array([[row[name] for row in matching] for name in names])


def trade_off(rows: Table) -> Any:
    """Figure 3: the mean square error against the mean power."""
    figure, axes = plotting.new_figure(size=(6.0, 4.0))
    for name in dict.fromkeys(row["policy"] for row in rows):
        power, mse = _columns(rows, ("power", "mse"), policy=name)
        axes.plot(power, mse, label=LABELS[name].removeprefix("best "), **plotting.style(name))
    axes.set(xlabel="average transmit power", xlim=(0.35, 1.85))
    axes.set_ylabel(r"mean square error: average of $e_k^\top A^\top \Sigma A e_k$")
    axes.legend(frameon=False)
    return figure


def total_costs(rows: Table) -> Any:
    """Figure 4: each scheduler's total cost against λ."""
    figure, (linear, logarithmic) = plotting.new_figure(1, 2, (9.0, 4.4))
    for name, label in LABELS.items():
        lam, exact, mean, std = _columns(rows, ("lam", "exact", "empirical", "empirical_std"), policy=name)
        style = plotting.style(name)
        linear.fill_between(lam, np.maximum(mean - std, 0), mean + std, color=style["color"], alpha=0.1, lw=0)
        for axes in (linear, logarithmic):
            axes.plot(lam, exact, **style | {"marker": ""})
            axes.plot(lam, mean, **style | {"linestyle": ""})
        linear.plot([], [], label=label, **style)
    linear.set(xlabel=_LAM_LABEL, ylabel=f"total cost {_TOTAL}", ylim=(0, 32))
    linear.set_title("lines: exact; marks: mean of the trials; bands: ± one standard deviation", size=8)
    logarithmic.set(xlabel=_LAM_LABEL, ylabel="total cost", xscale="log", yscale="log")
    logarithmic.set_title("the same on logarithmic axes", size=8)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def attack_laws(rows: Table) -> Any:
    """Figure 5: the total cost against λ under each law of the attack."""
    figure, panels = plotting.new_figure(1, 3, (9.6, 4.2), sharey=True)
    shown = (
        ("greedy", "empirical", "greedy (mean of the trials)"),
        ("constant-drop-rate", "exact", "Theorem 2's bound (equal means coincide)"),
        ("value-iteration", "exact", "optimum"),
    )
    for axes, (name, column, title) in zip(panels, shown, strict=True):
        for index, law in enumerate(LAWS):
            stronger, family = divmod(index, len(_FAMILY_MARKERS))
            axes.plot(
                *_columns(rows, ("lam", column), policy=name, attack=law),
                color=plotting.COLOURS[family],
                marker=_FAMILY_MARKERS[family],
                linestyle="--" if stronger else "-",
                markerfacecolor="white" if stronger else None,
                markersize=4,
                linewidth=1.1,
                label=law,
            )
        axes.set(xlabel=_LAM_LABEL)
        axes.set_title(title, size=10)
    panels[0].set(ylabel=f"total cost {_TOTAL}", ylim=0)
    by_family = sorted(panels[0].lines, key=lambda line: _FAMILY_MARKERS.index(line.get_marker()))
    plotting.legend(figure, by_family, loc="outside lower center", ncols=3)
    return figure


def power_map(rows: Table) -> Any:
    """The power of greedy and of the optimum over the plane of errors."""
    figure, panels = plotting.new_figure(1, 2, (8.4, 3.9), sharey=True)
    names = "greedy", "value-iteration"
    nodes = math.isqrt(len(rows))
    x, y, *powers = _columns(rows, ("e_1", "e_2", *names)).reshape(-1, nodes, nodes)
    levels = np.arange(0, np.max(powers) + 0.2, 0.2)
    for axes, name, power in zip(panels, names, powers, strict=True):
        filled = axes.contourf(x, y, power, levels, cmap="cividis")
        axes.set(xlabel="error $e_1$", title=LABELS[name], aspect="equal")
    panels[0].set_ylabel("error $e_2$")
    figure.colorbar(filled, ax=panels, label=rf"transmit power at $a = {rows[0]['attack']:g}$, $\lambda = 1$")
    return figure
