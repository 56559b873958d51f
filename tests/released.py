"""What a release promises, in a form that can be stored and compared.

Run this file to print today's record. A release stores it as `tests/fixtures/release-VERSION.json`, and no
stored record is ever edited.
"""

import dataclasses
import importlib
import inspect
import json
from importlib import metadata

import gymnasium as gym
import numpy as np
import typer

from dos_power_agents.runs import run_folder
from dos_power_agents.saved import agent
from dos_power_benchmark.ladders import files as ladder_files
from dos_power_benchmark.ladders.tasks import TIERS
from dos_power_benchmark.reports import report
from dos_power_env import Network, Scenario
from dos_power_env.network import files as network_files
from dos_power_env.scenario import PRESETS
from dos_power_env.scenario.files import scenario_file
from dos_power_env.scenario.presets import NETWORKS
from helpers import ATTACKS, SKEWED

MODULES = (
    "dos_power_env",
    "dos_power_env.wrappers",
    "dos_power_env.game",
    "dos_power_baselines",
    "dos_power_baselines.wrappers",
    "dos_power_agents",
    "dos_power_benchmark",
)
IDS = ("DoSPower-v0", "DoSPowerFinite-v0", "DoSPowerBlind-v0", "DoSPowerScaled-v0", "DoSPowerDiscrete-v0")
NETWORK_IDS = ("DoSPowerNetwork-v0", "DoSPowerNetworkScaled-v0")
ARGUMENTS = {
    "default": {},
    "skewed": SKEWED | {"attack": ATTACKS["markov"], "history": 2, "action_mode": "power"},
    "reactive": {"attack": ATTACKS["reactive"], "history": 1},
    "filtered": {
        "C": [[1, 1]],
        "V": 0.01,
        "objective": "estimation",
        "channel": {"kind": "qam", "symbols": 4},
    },
    "diverging": {"A": 2.5, "B": 1, "W": 0.01, "X0": 0.1, "p_max": 0.05, "attack": ATTACKS["trace"]},
    "late": {"attack": ATTACKS["markov"], "observe_attack": "late", "delay": 0},
    "hidden": {"scenario": "hidden-jammer", "history": 2, "show": ["acks", "age", "belief"]},
}
STEPS = 230  # two time limits, and more than one block of the single environment's random draws
KEPT_STEPS = (0, 1, 57, 100, 101, 229)
STEP_KEYS = ("power", "drop_probability", "delivered", "diverged")


def _summary(rows):
    """A few whole steps, and a weighted sum that any other step would change."""
    rows = np.array(rows, dtype=float)
    weights = np.cos(np.arange(len(rows)))
    return [*rows[list(KEPT_STEPS)].ravel().tolist(), *(weights @ np.arcsinh(rows)).tolist()]


def _action(name, step):
    return step % 4 if "Discrete" in name else 0.8 * np.sin(step)


def single_episodes(name, arguments):
    env, rows = gym.make(name, **ARGUMENTS[arguments]), []
    env.reset(seed=7)
    for step in range(STEPS):
        observation, reward, terminated, truncated, info = env.step(_action(name, step))
        loop = np.concatenate([info["state"], info["estimate"], info["control"]])
        rows.append([*observation, reward, terminated, truncated, *(info[key] for key in STEP_KEYS), *loop])
        if terminated or truncated:
            env.reset()
    return _summary(rows)


def vector_episodes(name, arguments, mode):
    envs, rows = gym.make_vec(name, 2, autoreset_mode=mode, **ARGUMENTS[arguments]), []
    envs.reset(seed=7)
    for step in range(STEPS):
        observations, *results, info = envs.step(_action(name, np.array([step, 2 * step])))
        rows.append(np.concatenate([observations.ravel(), *results, *(info[key] for key in STEP_KEYS)]))
        ended = results[1] | results[2]
        if mode == "Disabled" and ended.any():
            envs.reset(options={"reset_mask": ended})
    return _summary(rows)


def network_episodes(name, preset, mode):
    arguments = {} if preset == "default" else {"scenario": preset}
    if mode == "single":
        env = gym.make(name, **arguments)
    else:
        env = gym.make_vec(name, 2, autoreset_mode=mode, **arguments)
    env.reset(seed=7)
    rows, phases = [], np.arange(np.prod(env.action_space.shape)).reshape(env.action_space.shape)
    for step in range(STEPS):
        *results, info = env.step(np.sin(step + phases))
        rows.append(np.concatenate([np.ravel(x) for x in (*results, *(info[key] for key in STEP_KEYS))]))
        if mode == "single" and results[3]:
            env.reset()
    return _summary(rows)


def episodes(case):
    """`case` has three words: an id, a key of ARGUMENTS or a network, and "single" or an autoreset mode."""
    name, arguments, mode = case.split()
    if name in NETWORK_IDS:
        return network_episodes(name, arguments, mode)
    return single_episodes(name, arguments) if mode == "single" else vector_episodes(name, arguments, mode)


def parameters(function):
    """Each parameter as [name, kind, default], where a default of None marks a required one."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Every public function, class, method and attribute. Those that can be called list their parameters."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_exception = isinstance(value, type) and issubclass(value, Exception)
            found[path] = parameters(value) if callable(value) and not is_exception else None
            if isinstance(value, type):
                found |= {f"{path}.{member}": call for member, call in _members(value).items()}
    return found


def _members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    ours = [base for base in cls.__mro__ if base.__module__.startswith("dos_power")]
    members = {}
    for name in [*fields, *(name for base in ours for name in vars(base))]:
        if name == "__call__" or not name.startswith("_"):
            value = getattr(cls, name, None)
            members[name] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return members


def flags():
    """For each command, every spelling of each option, with its default and whether it can be repeated."""
    (script,) = metadata.entry_points(group="console_scripts", name="dos-power")
    group = typer.main.get_command(importlib.import_module(script.module).app)
    return {
        name: {
            spelling: [str(option.default), option.multiple]
            for option in command.params
            for spelling in (*option.opts, *option.secondary_opts)
        }
        for name, command in {"": group, **group.commands}.items()
    }


def scenarios():
    return (
        {name: Scenario.load(name) for name in PRESETS}
        | {name: Network.load(name) for name in NETWORKS}
        | {f"{kind} attack": Scenario(attack=attack) for kind, attack in ATTACKS.items()}
        | {"finite and blind": Scenario(**SKEWED, horizon=20, observe_attack=False)}
    )


def formats():
    """The newest version of each stored format."""
    modules = {
        "scenario": scenario_file,
        "network": network_files,
        "agent": agent,
        "run": run_folder,
        "results": report,
        "ladder": ladder_files,
    }
    return {name: module.VERSION for name, module in modules.items()}


def record():
    modes = "single", "NextStep", "SameStep", "Disabled"
    cases = [f"{name} default {mode}" for name in IDS for mode in modes]
    cases += [f"DoSPower-v0 {arguments} {mode}" for arguments in list(ARGUMENTS)[1:] for mode in modes]
    cases += ["DoSPowerScaled-v0 hidden single"]
    cases += [f"{name} default {mode}" for name in NETWORK_IDS for mode in modes[:3]]
    cases += [f"{name} hopping-jammer single" for name in NETWORK_IDS] + [
        "DoSPowerNetwork-v0 fading-network single"
    ]
    return {
        "episodes": {case: episodes(case) for case in cases},
        "names": public_names(),
        "flags": flags(),
        "fingerprints": {name: s.fingerprint for name, s in scenarios().items()},
        "fields": Scenario().to_dict(),
        "formats": formats(),
        "tiers": TIERS,
    }


if __name__ == "__main__":
    lines = [
        f" {json.dumps(topic)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for topic, entries in record().items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
