"""Draw the manual's pictures in docs/images. Usage: pictures.py

The tutorials' pictures come from their own code. loop.svg is plain SVG, edited directly, and power-map.png is
one of the figures of `dos-power reproduce`.
"""

import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dos_power_baselines import (
    Greedy,
    Minimax,
    ValueIteration,
    WorstJammer,
    expected_cost,
    rollout_cost,
    simulate,
)
from dos_power_benchmark import load_ladder
from dos_power_benchmark.cli.main import app
from dos_power_benchmark.ladders import figure as ladder_figure
from dos_power_env import Scenario
from dos_power_env._lib import plotting  # noqa: PLC2701
from dos_power_env.network.rendering import draw_assignment

DOCS = Path(__file__).resolve().parent.parent / "docs"
IMAGES = DOCS / "images"
STEPS_PER_GENERATION = 2_000 * 40


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def draw_learning_curve(envs, agents, optimum, **_):
    gaps, errors = 100 * np.transpose([rollout_cost(envs, agent).gap for agent in agents])
    greedy = expected_cost(optimum.scenario, Greedy(optimum.scenario), optimum=optimum)
    millions = STEPS_PER_GENERATION * np.arange(1, len(agents) + 1) / 1e6
    figure, axes = plotting.new_figure(size=(7.2, 3.0))
    axes.errorbar(millions, gaps, errors, color=plotting.RED, marker="o", markersize=3, label="our agent")
    axes.axhline(100 * greedy.gap.value, color=plotting.BLUE, linestyle="--", label="greedy")
    axes.set(xlabel="environment steps (millions)", ylabel="gap to the optimum (%)", yscale="log")
    axes.set_yticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.legend(frameon=False)
    plotting.save_figure(figure, IMAGES / "learning-curve.png")


def draw_regret(errors, sent, best_power, regret, **_):
    figure, (left, right) = plotting.new_figure(1, 2, size=(7.2, 2.8))
    left.plot(errors[:, 0], best_power, color=plotting.BLACK, label="the optimum")
    left.plot(errors[:, 0], sent, color=plotting.RED, linestyle="--", label="our agent")
    left.set(xlabel="error in the first state", ylabel="power")
    left.legend(frameon=False)
    right.plot(errors[:, 0], regret, color=plotting.RED)
    right.set(xlabel="error in the first state", ylabel="our agent's regret")
    plotting.save_figure(figure, IMAGES / "regret.png")


def score_your_algorithm():
    names = {}
    for code in blocks("score-your-algorithm.md", "python"):
        exec(code, names)
    draw_learning_curve(**names)
    draw_regret(**names)


def study_your_plant():
    page = "study-your-plant.md"
    Path("pendulum.toml").write_text(blocks(page, "toml")[0], encoding="utf-8")
    for command in blocks(page, "sh"):
        if "--out" in command:
            app(shlex.split(command)[1:], standalone_mode=False)
    shutil.copy(next(Path("results/run").glob("*.png")), IMAGES / "pendulum-run.png")
    shutil.copy("results/sweep/tradeoff.png", IMAGES / "pendulum-tradeoff.png")


def draw_worst_jammer(peak=4, edge=0.4):
    scenario, axis = Scenario(), np.linspace(-edge, edge, 161)
    errors = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    policies = {"greedy": Greedy(scenario), "minimax": Minimax(scenario, peak=peak)}
    figure, panels = plotting.new_figure(1, 2, size=(7.2, 3.3), sharey=True)
    for axes, (name, policy) in zip(panels, policies.items(), strict=True):
        attacks = WorstJammer(scenario, policy, peak=peak)(errors).reshape(len(axis), -1)
        image = axes.pcolormesh(axis, axis, attacks, cmap="cividis", vmin=0, vmax=peak)
        axes.set(title=f"against {name}", xlabel="error $e_1$")
    panels[0].set_ylabel("error $e_2$")
    figure.colorbar(image, ax=panels, label="the worst jammer's power")
    plotting.save_figure(figure, IMAGES / "worst-jammer.png")


def draw_mixes(ages=8):
    scenario = Scenario(objective="estimation", A=1.2, W=1, X0=1, power_levels=[0, 1, 4])
    best = Minimax(scenario, jammer_levels=[0, 4], observe="age", price=0.5)
    tables = {"sensor_0": best.strategy(), "jammer_0": best.jammer_strategy()}
    figure, panels = plotting.new_figure(1, 2, size=(7.2, 2.8), sharey=True)
    colours = {0: "0.8", 1: plotting.SKY, 4: plotting.BLUE}
    for axes, (agent, table) in zip(panels, tables.items(), strict=True):
        mixes = table[:ages].T
        for move, mix, top in zip(best.moves[agent], mixes, mixes.cumsum(axis=0), strict=True):
            label = f"power {move.power:g}" if move.power else "silent"
            axes.bar(range(ages), mix, bottom=top - mix, color=colours[move.power], label=label)
        axes.set(xlabel="age", xticks=range(ages), ylim=(0, 1))
        axes.set_title(agent.removesuffix("_0"), loc="left")
        plotting.legend_above(axes)
    panels[0].set_ylabel("probability")
    plotting.save_figure(figure, IMAGES / "game-mixes.png")


def draw_hidden_jammer(steps=90, seed=0):
    scenario, beliefs = Scenario.load("hidden-jammer"), []
    optimum = ValueIteration(scenario)

    def watched(e, a, step, belief):
        beliefs.append(belief[:, 1])
        return optimum(e, a, step, belief=belief)

    run = simulate(scenario, watched, steps=steps, episodes=200, seed=seed)
    jammed, time = run.attack > 0, np.arange(steps)
    shown = np.argmin((jammed != ((time >= 30) & (time < 60))).sum(axis=1))  # one burst, in the middle
    power, arrived = run.power[shown], run.delivered[shown]
    figure, (top, bottom) = plotting.new_figure(2, 1, size=(7.2, 3.8), sharex=True)
    for axes in (top, bottom):
        on = jammed[shown].astype(float)
        label = "the jammer is on" if axes is top else None
        axes.fill_between(
            time, on, step="mid", color="0.88", lw=0, transform=axes.get_xaxis_transform(), label=label
        )
    top.step(
        time,
        np.array(beliefs[-steps:])[:, shown],
        where="mid",
        color=plotting.BLACK,
        label="the belief that it is",
    )
    top.set(ylabel="probability", ylim=(0, 1))
    bottom.plot(time[arrived], power[arrived], "o", color=plotting.BLUE, markersize=3.5, label="delivered")
    bottom.plot(time[~arrived], power[~arrived], "x", color=plotting.RED, markersize=4, label="lost")
    bottom.set_yscale("symlog", linthresh=0.1)
    bottom.set(xlabel="step", ylabel="power", ylim=(-0.02, 100))
    for axes in (top, bottom):
        axes.legend(frameon=False, loc="upper right")
    plotting.save_figure(figure, IMAGES / "hidden-jammer.png")


def draw_hops(hops, **_):
    figure, axes = plotting.new_figure(size=(7.2, 1.9))
    draw_assignment(axes, hops.attack[0], hops.channel[0])
    axes.set(xlabel="step")
    plotting.save_figure(figure, IMAGES / "network-hopping.png")


def many_loops():
    page, names = "networks.md", {}
    for name, text in zip(("floor.toml", "hopping.toml"), blocks(page, "toml"), strict=True):
        Path(name).write_text(text, encoding="utf-8")
    (simulation,) = (line for line in blocks(page, "sh") if "simulate" in line)
    app(shlex.split(simulation)[1:], standalone_mode=False)
    shutil.copy("paper/simulation.png", IMAGES / "network-schedule.png")
    for code in blocks(page, "python"):
        if "Agent.load" not in code:
            exec(code, names)
    names["reports"].plot(IMAGES / "network-sweep.png", overwrite=True)
    draw_hops(**names)


if __name__ == "__main__":
    with TemporaryDirectory() as folder, chdir(folder):
        score_your_algorithm()
        study_your_plant()
        many_loops()
    draw_worst_jammer()
    draw_mixes()
    draw_hidden_jammer()
    ladder_figure.draw(load_ladder(DOCS / "ladder.json"), IMAGES / "ladder.png")
