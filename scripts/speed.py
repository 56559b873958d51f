"""Measure the speed and memory targets in one run. Use an idle machine.

`--all` adds the slow measures. `--against REVISION` sets the first ones beside those of a git revision.
"""

import argparse
import json
import os
import shutil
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

ROOT = Path(__file__).resolve().parent.parent
FACTORY = ROOT / "tests/fixtures/factory.toml"
TRACKING = {
    "objective": "estimation",
    "A": [[1, 0.1], [0, 1]],
    "W": np.outer([0.005, 0.1], [0.005, 0.1]).tolist(),
    "Q": [[1, 0], [0, 0]],
    "X0": 0,
    "lam": 10,
    "gamma": 0.95,
    "power_levels": [0, 1],
}

Measure = tuple[str, float, str, float | None]  # what, its value, ">=" or "<=", and the target


def stepper(name: str, lanes: int | None, steps: int, **arguments: Any) -> Callable[[], None]:
    """Steps with fresh random actions, resets included."""
    env: Any = (
        gym.make(name) if lanes is None else gym.make_vec(name, lanes, "vector_entry_point", **arguments)
    )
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
    counted = stepper("DoSPowerNetwork-v0", 400, 202, scenario=network_of(100))
    yield "400 lanes of 100 loops, 202 steps, s", min(seconds(counted) for _ in range(3)), "<=", None
    few, many = (stepper("DoSPower-v0", lanes, 202) for lanes in (4_096, 40_960))
    yield "4,096 lanes, speed / CartPole-v1's", time_ratio(stepper("CartPole-v1", 4_096, 202), few), ">=", 0.7
    scaled = stepper("DoSPowerScaled-v0", 4_096, 202)
    yield "4,096 scaled lanes, speed / plain lanes'", time_ratio(few, scaled), ">=", 0.7
    pendulum, single, single_scaled = (
        stepper(name, None, 2_000) for name in ("Pendulum-v1", "DoSPower-v0", "DoSPowerScaled-v0")
    )
    yield "one environment, speed / Pendulum-v1's", time_ratio(pendulum, single), ">=", 0.5
    for name, run, steps in (
        ("4,096 lanes", few, 4_096 * 202),
        ("4,096 scaled lanes", scaled, 4_096 * 202),
        ("one environment", single, 2_000),
        ("one scaled environment", single_scaled, 2_000),
    ):
        typical = float(np.median([seconds(run) for _ in range(7)]))
        yield f"{name}, million steps a second", steps / typical / 1e6, ">=", None
    yield "40,960 lanes / 4,096, time per step", time_ratio(many, few), "<=", 10
    yield "40,960 lanes / 4,096, memory", peak_bytes(many) / peak_bytes(few), "<=", 10
    yield "value iteration, s", seconds(lambda: ValueIteration(Scenario())), "<=", 1
    yield "value iteration at horizon 100, s", seconds(lambda: ValueIteration(Scenario(horizon=100))), "<=", 5
    yield from command("the baselines' table", ["benchmark", "--no-shipped"], 5)
    yield from rollouts()
    yield from command("the table with agents", ["benchmark"], 15)
    yield "the reactive optimum, s", seconds(lambda: InformedValueIteration("reactive-jammer").cost), "<=", 15
    yield from command("the table with --worst-case", ["benchmark", "--worst-case"], 60)


def output_of(code: str, path: str = "") -> bytes:
    """What a program prints in a fresh process with one thread. `path` leads to another revision's code."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}
    return subprocess.check_output([sys.executable, "-P", "-c", code], env=environment)


def table_seconds(fields: dict[str, Any], accuracy: str = "standard", path: str = "") -> float:
    """The processor time of `benchmark` in a fresh process, imports aside."""
    options = "" if accuracy == "standard" else f", accuracy={accuracy!r}"
    code = (
        "import time; from dos_power_benchmark import benchmark; from dos_power_env import Scenario\n"
        f"fields, start = {fields!r}, time.process_time()\n"
        f"benchmark(Scenario.load(fields.pop('preset', None), **fields){options})\n"
        "print(time.process_time() - start)"
    )
    return float(output_of(code, path))


def tables(other_path: str) -> Iterator[Measure]:
    rounds = [
        (table_seconds({}), table_seconds({}, "quick"), table_seconds({}, path=other_path)) for _ in range(3)
    ]
    default, quicker, other = np.median(rounds, axis=0)
    if other_path:
        yield "the default table / the other revision's", default / other, "<=", 1.1
    yield "the quick table / the default", quicker / default, "<=", 0.4
    for label, fields, limit in (
        ("tracking a target", TRACKING, 5),
        ("the batch reactor at γ = 0.999", {"preset": "batch-reactor", "gamma": 0.999}, 5),
        ("hidden-jammer", {"preset": "hidden-jammer"}, 8),
    ):
        yield f"{label} / the default table", table_seconds(fields) / default, "<=", limit
    yield from games(default)
    yield from networks(default, other_path)
    yield from listed_channels(default)
    yield from factory(other_path)
    yield from checks()


def games(default_table: float) -> Iterator[Measure]:
    """The paper's plant, with five channels, and silence and four powers on each side."""
    for observe, limit in (("age", 2), ("error", 8)):
        for name, terms in (("price", "price=0.1"), ("mean", "mean=1")):
            code = (
                "import time; from dos_power_baselines import Minimax; from dos_power_env import Scenario\n"
                "start = time.process_time()\n"
                "channels = [{'noise_power': noise} for noise in (1, 1.2, 1.5, 2, 3)]\n"
                "Minimax(Scenario(power_levels=[0, 0.5, 1, 2, 4]), jammer_levels=[0, 1, 2, 4, 8], "
                f"channels=channels, observe={observe!r}, {terms})\n"
                "print(time.process_time() - start)"
            )
            ratio = float(output_of(code)) / default_table
            yield f"the game by {observe}s, with a {name} / the default table", ratio, "<=", limit


def bracket_work(network: dict[str, Any], path: str = "") -> tuple[float, float]:
    """The processor time of a bracket in a fresh process, imports aside, and that process's peak memory."""
    code = (
        "import resource, time; from dos_power_baselines import IndexPolicy\n"
        f"start = time.process_time(); IndexPolicy({network!r}).bracket\n"
        "print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
    )
    spent, memory = output_of(code, path).split()
    return float(spent), float(memory)


def network_of(loops: int) -> dict[str, Any]:
    """The four kinds of loop of `large-network`, with a channel for every five loops."""
    from dos_power_env import Network  # `--against` runs this file on revisions that have none

    preset = Network.load("large-network").to_dict()
    return preset | {"channels": loops // 5, "loop": [x | {"count": loops // 4} for x in preset["loop"]]}


def networks(default_table: float, other_path: str) -> Iterator[Measure]:
    (spent, memory), (more_time, more_memory) = (bracket_work(network_of(x)) for x in (100, 1_000))
    yield "the bracket of 100 loops / the default table", spent / default_table, "<=", 8
    if other_path:
        yield (
            "that bracket / the other revision's",
            spent / bracket_work(network_of(100), other_path)[0],
            "<=",
            1.1,
        )
    yield "the bracket of 1,000 loops / 100, time", more_time / spent, "<=", 12
    yield "the bracket of 1,000 loops / 100, memory", more_memory / memory, "<=", 12
    few, many = (stepper("DoSPowerNetwork-v0", 40, 202, scenario=network_of(x)) for x in (100, 1_000))
    for lanes, target in ((400, 0.5), (40, None)):
        ours = stepper("DoSPowerNetwork-v0", lanes, 202, scenario=network_of(100))
        ratio = time_ratio(stepper("DoSPower-v0", 100 * lanes, 202), ours)
        yield f"{lanes} lanes of 100 loops, speed / single lanes'", ratio, ">=", target
    yield "lanes of 1,000 loops / 100, time per step", time_ratio(many, few), "<=", 12
    yield "lanes of 1,000 loops / 100, memory", peak_bytes(many) / peak_bytes(few), "<=", 12


def fading_network(loops: int, channels: int) -> dict[str, Any]:
    """Four kinds of loop, seen by ages, whose links fade among five levels. Half the channels are noisy."""
    fading = {"kind": "discrete", "levels": [0, 0.5, 1, 2, 4], "probabilities": [0.2] * 5}
    loop = {"objective": "estimation", "W": 1, "X0": 1, "lam": 0, "attack": fading, "count": loops // 4}
    return {
        "channels": [{"noise_power": 1 + channel % 2} for channel in range(channels)],
        "observe": "age",
        "gamma": 1,
        "loop": [loop | {"A": A} for A in (1.0, 1.1, 1.15, 1.2)],
    }


def listed_channels(default_table: float) -> Iterator[Measure]:
    spent, _ = bracket_work(fading_network(40, 20))
    yield "the bracket of 40 loops on 20 channels / the table", spent / default_table, "<=", 8
    listed, counted = (
        stepper("DoSPowerNetwork-v0", 400, 202, scenario=fading_network(20, 10) | changes)
        for changes in ({}, {"channels": 10})
    )
    yield "link-steps a second / loop-steps on equal channels", 10 * time_ratio(counted, listed), ">=", 0.25


def factory_table(path: str = "") -> dict[str, float]:
    """The processor time and the errors of the table for eight realistic loops under a bursty jammer."""
    code = (
        "import json, time; from dos_power_benchmark import benchmark\n"
        f"start = time.process_time(); rows = benchmark({str(FACTORY)!r}).rows\n"
        "print(json.dumps({'time': time.process_time() - start}"
        " | {f'error of {row.policy}': row.error for row in rows if row.method != 'closed-form'}))"
    )
    return json.loads(output_of(code, path))


def factory(other_path: str) -> Iterator[Measure]:
    ours = factory_table()
    yield "the factory's table, s", ours["time"], "<=", None
    for name, other in (factory_table(other_path) if other_path else {}).items():
        yield f"its {name} / the other's", ours[name] / other, "<=", 1 if name == "time" else 0.5


def check_work(loops: int) -> list[float]:
    """The processor time and the peak memory of `check`, on batch reactors whose round robin is long."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "reactors.toml")
        path.write_text(f'channels = 3\n[[loop]]\nscenario = "batch-reactor"\ncount = {loops}\n')
        code = (
            "import atexit, resource, time; from dos_power_benchmark.cli.main import main\n"
            "start = time.process_time()\n"
            "atexit.register(lambda: print(time.process_time() - start, resource.getrusage(0).ru_maxrss))\n"
            f"main(['check', {str(path)!r}])"
        )
        return [float(word) for word in output_of(code).split()[-2:]]


def checks() -> Iterator[Measure]:
    time_ratio, memory_ratio = np.divide(check_work(5_000), check_work(500))
    yield "check on 5,000 loops / 500, time", time_ratio, "<=", 12
    yield "check on 5,000 loops / 500, memory", memory_ratio, "<=", 12


def slow() -> Iterator[Measure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from command("reproduce", ["reproduce", "--out", folder], 60, 2)
        for states, limit in ((40, 60), (400, None)):
            plant = large_plant(states, Path(folder))
            yield from command(
                f"benchmark at {states} states", ["benchmark", plant, "--set=lam=0.01"], limit, 2
            )


def unpacked(revision: str, folder: Path) -> str:
    """A search path that leads to the packages of a git revision."""
    subprocess.run(["git", "-C", ROOT, "archive", "-o", folder / "code.tar", revision], check=True)
    shutil.unpack_archive(folder / "code.tar", folder)
    return os.pathsep.join(str(folder / part) for part in ("", "baselines", "agents", "benchmark"))


def show(measures: Iterator[Measure], others: dict[str, float]) -> None:
    for what, value, sign, target in measures:
        met = target is None or (value >= target if sign == ">=" else value <= target)
        other = f"   against {others[what]:8.3f}" if what in others else ""
        verdict = "" if target is None else f"   target {sign} {target}{'' if met else '   MISSED'}"
        print(f"{what:<52}{value:8.3f}{other}{verdict}", flush=True)


def main(folder: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    arguments, path, others = parser.parse_args(), "", {}
    if arguments.json:
        print(json.dumps({what: value for what, value, _, _ in quick()}))
        return
    if arguments.against:
        path, run = unpacked(arguments.against, folder), [sys.executable, ROOT / "scripts/speed.py", "--json"]
        others = json.loads(subprocess.check_output(run, env=os.environ | {"PYTHONPATH": path}, cwd=folder))
    for measures in (quick(), tables(path), slow()) if arguments.all else (quick(), tables(path)):
        show(measures, others)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
