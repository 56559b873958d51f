"""What each kind of problem asks of a learner: its recipe's adjustments, its environment and its agent."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from dos_power_agents._lib import Array
from dos_power_agents.saved.agent import Agent, NetworkAgent
from dos_power_env import DoSPowerNetworkVectorEnv, DoSPowerVectorEnv, InputError, Network, Scenario
from dos_power_env.envs.ids import EPISODE_STEPS
from dos_power_env.network import Problem
from dos_power_env.network.spaces import NetworkInterface
from dos_power_env.scenario.presets import PRESETS

_CONSTANT_KEYS = ("constant_proposals", "constant_noise")


class Task(ABC):
    problem: Problem
    agent_class = Agent
    levels: Array | None = None  # the powers that a discrete action chooses among
    clips_actions = True

    @abstractmethod
    def obstacle(self, algo: str) -> str | None:
        """Why an algorithm cannot learn here, if it cannot."""

    def kinds(self, overrides: Mapping[str, Any]) -> dict[str, bool]:
        """Which of the recipes' tables under [when] apply, in the order in which they do."""
        return {"long": self.problem.gamma > 0.9, "average": self.problem.model.average}

    def idle_keys(self, recipe: dict[str, Any]) -> dict[str, str]:
        """The keys that mean nothing on this problem, and why."""
        model = self.problem.model
        idle = {"stagger": "the scenario has no horizon"}
        if model.horizon:
            idle = {"episode_steps": "the scenario has a horizon"}
        if not model.average:
            idle["discount"] = "the scenario's own gamma is used, unless its cost is an average"
        return idle

    @abstractmethod
    def lanes(self, recipe: dict[str, Any]) -> Any:
        """The batched environment that a learner steps."""


class LoopTask(Task):
    problem: Scenario

    def __init__(self, scenario: Scenario) -> None:
        self.problem = scenario
        self.levels = scenario.power_levels
        self.clips_actions = self.levels is None

    def obstacle(self, algo: str) -> str | None:
        if algo == "dqn" and self.levels is None:
            return "dqn chooses among power_levels, and here the power is continuous"
        if algo in ("sac", "td3") and self.levels is not None:
            return f"{algo} needs a continuous power, and here there are power_levels"
        return None

    def kinds(self, overrides: Mapping[str, Any]) -> dict[str, bool]:
        scenario = self.problem
        # Elsewhere acknowledgements are opt-in, since they change the observations that the agent takes.
        has_preset_jammer = (
            scenario.observe_attack is False
            and scenario.to_dict()["attack"] == PRESETS["hidden-jammer"]["attack"]
        )
        return {
            "reactive": scenario.attack.kind == "reactive",
            "trace": scenario.attack.kind == "trace",
            "acks": bool(overrides.get("acks", has_preset_jammer and overrides.get("history") != 0)),
            "levels": self.levels is not None,
        } | super().kinds(overrides)

    def idle_keys(self, recipe: dict[str, Any]) -> dict[str, str]:
        idle = {"share_weights": "this is a single loop"}
        if self.levels is not None:
            names = "noise", "power_noise", "proposals", *_CONSTANT_KEYS
            idle |= dict.fromkeys(names, "the action is one of the power_levels")
        elif "proposals" not in recipe:
            idle["entropy"] = "it needs power_levels or proposals. Change `noise`"
            idle |= dict.fromkeys(_CONSTANT_KEYS, "it needs proposals")
        return idle | super().idle_keys(recipe)

    def lanes(self, recipe: dict[str, Any]) -> DoSPowerVectorEnv:
        """Of a split trace it plays only the fitting part."""
        scenario = self.problem
        return DoSPowerVectorEnv(
            recipe["lanes"],
            scenario.replace(attack=scenario.attack.fitting_part()),
            history=recipe["history"],
            show=["acks"] if recipe.get("acks") else [],
            max_episode_steps=None if scenario.horizon else recipe.get("episode_steps", EPISODE_STEPS),
            autoreset_mode="SameStep",
        )


class NetworkTask(Task):
    problem: Network
    agent_class = NetworkAgent
    clips_actions = False  # Clipping would tie the priorities.

    def __init__(self, network: Network) -> None:
        self.problem = network

    def obstacle(self, algo: str) -> str | None:
        if algo == "dqn":
            try:
                NetworkInterface(self.problem.model, "discrete")
            except InputError as error:
                return f"dqn needs a discrete action, and {error}"
        return f"{algo} has no recipe for a network" if algo in ("sac", "td3") else None

    def kinds(self, overrides: Mapping[str, Any]) -> dict[str, bool]:
        return {"network": True} | super().kinds(overrides)

    def idle_keys(self, recipe: dict[str, Any]) -> dict[str, str]:
        names = "power_noise", "proposals", *_CONSTANT_KEYS, "entropy", "history", "acks"
        return dict.fromkeys(names, "this is a network") | super().idle_keys(recipe)

    def lanes(self, recipe: dict[str, Any]) -> DoSPowerNetworkVectorEnv:
        # A saved agent takes its scalings from the network's plain fields.
        if Network.load(self.problem.to_dict()) != self.problem:
            raise InputError(
                "to be trained on, a channel must store each argument in an attribute of its name"
            )
        steps = recipe.get("episode_steps", EPISODE_STEPS)
        return DoSPowerNetworkVectorEnv(
            recipe["lanes"],
            self.problem,
            action_mode="discrete" if "exploration" in recipe else None,  # Only DQN's recipe has that key.
            max_episode_steps=steps,
            autoreset_mode="SameStep",
        )


def task_for(problem: Problem) -> Task:
    return NetworkTask(problem) if isinstance(problem, Network) else LoopTask(problem)
