"""Measure the speed and memory targets in one run. Use an idle machine; add `--all` for the slow ones."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dos_power_baselines import InformedValueIteration, ValueIteration
from dos_power_env import Scenario

Measure = tuple[str, float, str, float | None]  # what, its value, ">=" or "<=", and the target


def stepper(name: str, lanes: int | None, steps: int) -> Callable[[], None]:
    """Steps with fresh random actions, resets included."""
    env: Any = gym.make(name) if lanes is None else gym.make_vec(name, lanes, "vector_entry_point")
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if lanes is None and (terminated or truncated):
                env.reset()

    return run


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def time_ratio(first: Callable[[], None], second: Callable[[], None]) -> float:
    """The median over rounds that alternate, so that a slow spell of the machine hits both."""
    return float(np.median([seconds(first) / seconds(second) for _ in range(15)]))


def peak_bytes(run: Callable[[], None]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def command(
    label: str, arguments: list[str], limit: float | None, gigabytes: float | None = None
) -> Iterator[Measure]:
    """One `dos-power` command from a cold start."""
    code = "from dos_power_benchmark.cli.main import main; main()"
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-c", code, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"dos-power {' '.join(arguments)} failed")
    yield f"{label}, s", time.perf_counter() - start, "<=", limit
    if gigabytes:
        yield f"{label}, GB", usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6), "<=", gigabytes


def large_plant(states: int, folder: Path) -> str:
    """A seeded random plant with three inputs and two unstable modes."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(states, states)))[0]
    modes = [1.2, 1.05, *rng.uniform(-0.9, 0.9, states - 2)]
    path = folder / f"plant-{states}.npz"
    np.savez(path, A=turn * modes @ turn.T, B=rng.normal(size=(states, 3)), W=0.001, X0=0.01)
    return str(path)


def rollouts() -> Iterator[Measure]:
    """The shipped PPO's gap by `rollout_cost`, from a cold start like the table that it is compared with."""
    code = (
        "import gymnasium as gym; from dos_power_agents import Agent; from dos_power_baselines import *\n"
        "print(rollout_cost(gym.make_vec('DoSPower-v0', 1000), Agent.load('ppo')).gap.error)"
    )
    start = time.perf_counter()
    error = float(subprocess.check_output([sys.executable, "-c", code]))
    spent = time.perf_counter() - start
    ((_, table, _, _),) = command("", ["benchmark", "--no-shipped"], None)
    yield "rollout_cost of PPO, error of its gap in %", 100 * error, "<=", 0.01
    yield "rollout_cost of PPO, time / the table's", spent / table, "<=", 1


def quick() -> Iterator[Measure]:
    few, many = (stepper("DoSPower-v0", lanes, 202) for lanes in (4_096, 40_960))
    yield "4,096 lanes, speed / CartPole-v1's", time_ratio(stepper("CartPole-v1", 4_096, 202), few), ">=", 0.7
    scaled = stepper("DoSPowerScaled-v0", 4_096, 202)
    yield "4,096 scaled lanes, speed / plain lanes'", time_ratio(few, scaled), ">=", 0.7
    pendulum, single = (stepper(name, None, 2_000) for name in ("Pendulum-v1", "DoSPower-v0"))
    yield "one environment, speed / Pendulum-v1's", time_ratio(pendulum, single), ">=", 0.5
    yield "40,960 lanes / 4,096, time per step", time_ratio(many, few), "<=", 10
    yield "40,960 lanes / 4,096, memory", peak_bytes(many) / peak_bytes(few), "<=", 10
    yield "value iteration, s", seconds(lambda: ValueIteration(Scenario())), "<=", 1
    yield "value iteration at horizon 100, s", seconds(lambda: ValueIteration(Scenario(horizon=100))), "<=", 5
    yield from command("the baselines' table", ["benchmark", "--no-shipped"], 5)
    yield from rollouts()
    yield from command("the table with agents", ["benchmark"], 15)
    yield "the reactive optimum, s", seconds(lambda: InformedValueIteration("reactive-jammer").cost), "<=", 15
    yield from command("the table with --worst-case", ["benchmark", "--worst-case"], 60)


def slow() -> Iterator[Measure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from command("reproduce", ["reproduce", "--out", folder], 60, 2)
        for states, limit in ((40, 60), (400, None)):
            plant = large_plant(states, Path(folder))
            yield from command(
                f"benchmark at {states} states", ["benchmark", plant, "--set=lam=0.01"], limit, 2
            )


if __name__ == "__main__":
    for measures in (quick, slow) if "--all" in sys.argv else (quick,):
        for what, value, sign, target in measures():
            met = target is None or (value >= target if sign == ">=" else value <= target)
            verdict = "" if target is None else f"   target {sign} {target}{'' if met else '   MISSED'}"
            print(f"{what:<46}{value:8.3f}{verdict}")
