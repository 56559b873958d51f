"""A trained agent: a small network that acts through NumPy, stored as JSON and plain arrays."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete

from dos_power_agents._lib import Array, checks, disk
from dos_power_env import InputError, ModelWarning, Network, Scenario
from dos_power_env.envs.scaling import Features
from dos_power_env.envs.spaces import power_of_amplitude
from dos_power_env.model import ErrorModel
from dos_power_env.network import NetworkModel, Problem, load_problem
from dos_power_env.network.scaling import ROW, NetworkFeatures
from dos_power_env.network.spaces import NetworkInterface
from dos_power_env.scenario.files import arrays

# Version 2 adds `power_levels` and two activations, version 3 acknowledgements and networks, and version 4
# channels that differ and a network's discrete action. An agent is written in the lowest version that can
# hold it, so that earlier releases read it too.
VERSION = 4
_VERSION_1_ACTIVATIONS = {"tanh", "clip"}
SHIPPED = {algo: Path(__file__).with_name("shipped") / algo for algo in ("ppo", "sac", "td3", "dqn")}


def _best_proposal(x: Array) -> Array:
    """Of some amplitudes, followed by a score for each, the one with the highest score."""
    amplitudes, scores = np.split(x, 2, axis=-1)
    return np.take_along_axis(amplitudes, scores.argmax(axis=-1, keepdims=True), axis=-1).clip(-1, 1)


_ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "clip": lambda x: x.clip(-1, 1),
    "linear": lambda x: x,
    "best-proposal": _best_proposal,
}


class Layer(NamedTuple):
    """One dense layer: x ↦ activation(weights x + bias).

    Parameters
    ----------
    weights : ndarray, [outputs, inputs]
    bias : ndarray, [outputs]
    activation : {"tanh", "clip", "linear", "best-proposal"}
    """

    weights: Array
    bias: Array
    activation: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A policy `(e, a, step) -> power`, with a `predict` for the environment's raw observations.

    Get one from `train` or `Agent.load`. The scalings of its observations are saved with it.

    Attributes
    ----------
    about : dict
        Its algorithm, recipe, seed, scenario and library versions.
    power_levels : ndarray or None
        The powers that it chooses among, or None if its power is continuous.
    """

    _features: Features
    _layers: list[Layer]
    about: dict[str, Any]
    power_levels: Array | None = None
    _has_no_clock = True  # so the evaluators need not ask it at every step

    @property
    def action_space(self) -> Box | Discrete:
        """That of the environment in which `predict` acts."""
        return Box(-1.0, 1.0, (1,)) if self.power_levels is None else Discrete(len(self.power_levels))

    @property
    def history(self) -> int:
        """How many past steps of attack and power it needs in an observation."""
        return self._features.history

    @property
    def show(self) -> tuple[str, ...]:
        """What else it needs there. Pass this and `history` to the environment."""
        return self._features.show

    @property
    def _asks_for(self) -> list[str]:
        return list(self.show)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """The deterministic action, as Stable-Baselines3 returns it.

        Parameters
        ----------
        observation : array_like
            One raw observation, or a batch of them.
        state, episode_start
            Ignored. They complete Stable-Baselines3's signature.
        deterministic : bool
            Ignored too, since the agent always is.

        Returns
        -------
        action : ndarray
            One amplitude in [−1, 1] for each observation or, with `power_levels`, the index of a level.
        state : None
        """
        outputs = self._outputs(observation)
        return (outputs if self.power_levels is None else outputs.argmax(axis=-1)), None

    def _outputs(self, observation: Any) -> Array:
        """The amplitude, or a score for each level."""
        size = self._observation_size
        if np.shape(observation)[-1:] != (size,):
            raise InputError(
                f"this agent takes observations of {size} entries, got shape {np.shape(observation)}. "
                f"It acts in {self._environment}"
            )
        return self._forward(self._features(observation))

    @property
    def _observation_size(self) -> int:
        return self._features.layout.size

    @property
    def _environment(self) -> str:
        return f"DoSPower-v0, unscaled, with history={self.history} and show={list(self.show)}"

    def _forward(self, x: Array) -> Array:
        for layer in self._layers:
            x = _ACTIVATIONS[layer.activation](x @ layer.weights.T + layer.bias)
        return x

    def __call__(self, e: Any, a: Any, step: int = 0, past: Any = None, acks: Any = None) -> Array:
        """The power to send in each of N situations.

        Parameters
        ----------
        e : array_like, [N, states]
            The estimation errors.
        a : array_like, [N]
            The attack powers.
        step : int
            The time step, which matters only on a finite horizon.
        past : array_like, [N, history, 2], optional
            The attack and the power of earlier steps, latest first. Needed if `history` is above 0.
        acks : array_like, [N, history], optional
            1 for each of those packets that arrived. Needed if `show` names it.

        Returns
        -------
        ndarray, [N]
        """
        features = self._features
        error = np.atleast_2d(e).T
        if features.history and past is None:
            raise InputError(
                f"this agent needs `past`, the attack and power of the last {self.history} steps"
            )
        if self.show and acks is None:
            raise InputError(
                f"this agent needs `acks`, whether each of the last {self.history} packets arrived"
            )
        if len(error) != features.layout.states:
            raise InputError(
                f"this agent takes errors of shape (N, {features.layout.states}), got {np.shape(e)}"
            )
        observations = features.layout.pack(
            error, a, step, np.transpose(past), float, acks=np.transpose(acks)
        )
        actions, _ = self.predict(observations)
        if self.power_levels is not None:
            return self.power_levels[actions]
        return power_of_amplitude(actions[:, 0].astype(float), features.p_max)

    def trained_on(self, scenario: Scenario | Network) -> bool:
        """Whether this is the very scenario that the agent learned on.

        Parameters
        ----------
        scenario : Scenario or Network

        Returns
        -------
        bool
        """
        return bool(self.about.get("fingerprint") == scenario.fingerprint)

    def adapted_to(self, s: Scenario) -> Agent:
        """Called by the evaluators: refuse a scenario of another shape, and flag any other change.

        Parameters
        ----------
        s : Scenario

        Returns
        -------
        Agent
            The same network, which reads the time left against this scenario's horizon.
        """
        _require_kind(ErrorModel.kind, s)
        features = self._features
        trained = _describe_shape(features.layout.states, features.observe_attack, features.horizon)
        given = _describe_shape(s.states, bool(s.observe_attack), s.horizon)
        if trained != given:
            raise InputError(f"the agent was trained for {trained}, and this scenario has {given}")
        if not self.trained_on(s):
            warnings.warn("the agent was trained on another scenario", ModelWarning, stacklevel=2)
        return dataclasses.replace(self, _features=dataclasses.replace(features, horizon=s.horizon))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `agent.json` and `weights.npz` into a folder.

        Parameters
        ----------
        folder : str or path
        overwrite : bool
            Replace an agent that is already there.
        """
        path = Path(folder) / "agent.json"
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Pass overwrite=True to replace it")
        version, scalings, numbers = self._stored_scalings()
        for i, layer in enumerate(self._layers):
            numbers |= {f"weights_{i}": layer.weights, f"bias_{i}": layer.bias}
        content = arrays.npz_bytes(numbers)
        disk.write_atomically(path.with_name("weights.npz"), content)
        document = {
            "version": version,
            "scalings": scalings,
            "activations": [layer.activation for layer in self._layers],
            "weights_sha256": hashlib.sha256(content).hexdigest(),
            "about": self.about,
        }
        if self.power_levels is not None:
            document["power_levels"] = self.power_levels.tolist()
        disk.write_json(path, document)

    def _stored_scalings(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        """The format's version, and the scalings' plain values and arrays."""
        scalings = dataclasses.asdict(self._features)
        activations = (x.activation for x in self._layers)
        views, show, _ = (scalings.pop(name) for name in ("views", "show", "levels"))
        if show:
            return 3, scalings | {"show": list(show)}, {"views": views}
        return 1 if _VERSION_1_ACTIVATIONS.issuperset(activations) else 2, scalings, {"views": views}

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Agent:
        """Open a saved agent.

        Parameters
        ----------
        source : str or path
            A run's folder or its `agent.json`, or the name of a shipped agent: `"ppo"`, `"sac"` or `"td3"`
            for the paper's example, and `"dqn"` for `power-levels`.

        Returns
        -------
        Agent
        """
        path = _find_document(source)
        document = disk.read_document(path)
        weights = path.with_name("weights.npz")
        version = document.get("version")
        disk.check_version(version, VERSION, path)
        if hashlib.sha256(disk.read_bytes(weights)).hexdigest() != document.get("weights_sha256"):
            raise InputError(f"{weights} is damaged, or belongs to another agent than {path}")
        try:
            build = _network_agent if version in (3, 4) and not document["scalings"] else _from_parts
            return build(document, arrays.read_npz(weights))
        except (KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{path} is not a valid agent: {cause}") from None

    def __repr__(self) -> str:
        return f"<Agent: {self.about.get('algo')}, seed {self.about.get('seed')}>"


class NetworkAgent(Agent):
    """The agent of a network. `predict` gives an action of `DoSPowerNetwork-v0` for its raw observation.

    Its scalings follow from a network: the one that `about` records, or the one that it is adapted to. With
    shared weights its layers take one loop's row, and act for each loop in turn.
    """

    _features: NetworkFeatures  # type: ignore[assignment]
    _scales_by_problem = True
    history = 0
    show = ()

    @cached_property
    def _interface(self) -> NetworkInterface:
        return NetworkInterface(self._features.model, "discrete" if self._is_discrete else None)

    @property
    def observation_space(self) -> Box:
        return self._interface.observation_space

    @property
    def _is_discrete(self) -> bool:
        return self.about.get("algo") == "dqn"

    @property
    def _observation_size(self) -> int:
        return self.observation_space.shape[0]

    @property
    def _shares_weights(self) -> bool:
        return self._layers[0].weights.shape[1] == ROW and not self._is_discrete

    @property
    def action_space(self) -> Box | Discrete:
        outputs = len(self._layers[-1].bias)
        if self._is_discrete:
            return Discrete(outputs)
        return Box(-1.0, 1.0, (outputs * (self._features.size // ROW if self._shares_weights else 1),))

    @property
    def _environment(self) -> str:
        mode = ', with action_mode="discrete"' if self._is_discrete else ""
        return (
            f"DoSPowerNetwork-v0, unscaled{mode}. For another network, call agent.adapted_to(network) first"
        )

    def _forward(self, x: Array) -> Array:
        features = self._features
        if self._is_discrete:
            return super()._forward(x).argmax(axis=-1)
        if self._shares_weights:
            actions = features.link_actions(x, super()._forward(features.loop_rows(x)))
        else:
            actions = super()._forward(x)
        actions = actions.reshape(*x.shape[:-1], features.size // ROW, -1)
        # Clipping would tie the priorities. Halving them until they fit is exact, and so keeps their order.
        priorities = actions[..., 0]
        _, halvings = np.frexp(np.abs(priorities).max(axis=-1, keepdims=True))
        actions[..., 0] = np.ldexp(priorities, -halvings.clip(min=0))
        return actions.clip(-1, 1).reshape(*x.shape[:-1], -1)

    def __call__(self, e: Any, a: Any, step: int = 0, past: Any = None, acks: Any = None) -> Array:
        raise InputError("the agent was trained for a network, and acts on its observations through predict")

    def adapted_to(self, s: Any) -> Agent:
        """The same weights, with the scalings of this network. The evaluators flag another network."""
        s = load_problem(s)
        _require_kind(NetworkModel.kind, s)
        interface: Any = NetworkInterface(s.model, self._interface.action_mode)
        own = self._features.model
        if self._is_discrete and not np.array_equal(interface.choices, self._interface.choices):  # type: ignore[arg-type]
            raise InputError("the agent cannot act here: this network's discrete actions send other powers")
        if not self._shares_weights and own.shape[1:] != s.model.shape[1:]:
            raise InputError(
                "the agent has weights of its own for each link, and this network has other channels"
            )
        if not self._shares_weights and own.loops != s.model.loops:
            raise InputError(
                f"the agent has weights of its own for each of {own.loops} loops, and this network has "
                f"{s.model.loops}. One trained by ppo shares them, and runs on any number"
            )
        kind = NetworkAgent if self.trained_on(s) else _AdaptedNetworkAgent
        adapted = kind(interface.features, self._layers, self.about)
        if adapted.action_space != interface.action_space:
            if interface.action_row == 2:
                raise InputError(
                    "the agent cannot act here: this network has a choice of power, and its own has none"
                )
            raise InputError(
                "the agent cannot act here: its own has a choice of power, and this network has none"
            )
        return adapted

    def _stored_scalings(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        model = self._features.model
        is_new = self._is_discrete or len(model.shape) > 1 or any(model.names)
        return 4 if is_new else 3, {}, {}


class _AdaptedNetworkAgent(NetworkAgent):
    def _stored_scalings(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        raise InputError(
            "a saved agent has the scalings of the network that it was trained on. Save that agent, and call "
            "adapted_to after loading it"
        )


def _require_kind(kind: str, problem: Problem) -> None:
    if problem.model.kind != kind:
        raise InputError(f"the agent was trained for {kind}, and this is {problem.model.kind}")


def shipped_agents(s: Problem) -> dict[str, Agent]:
    """The shipped agents that were trained on a scenario.

    Parameters
    ----------
    s : Scenario

    Returns
    -------
    dict
        The agents, by the name of their algorithm.
    """
    agents = {algo: Agent.load(folder) for algo, folder in SHIPPED.items()}
    return {algo: agent for algo, agent in agents.items() if agent.trained_on(s)}


def _find_document(source: str | os.PathLike[str]) -> Path:
    """The `agent.json` that `source` stands for. A folder wins over a shipped agent of the same name."""
    path = Path(source).expanduser()
    if isinstance(source, str) and source in SHIPPED and not (path / "agent.json").exists():
        path = SHIPPED[source]
    if path.suffix != ".json":
        path = path / "agent.json"
    if path.is_file():
        return path
    if path.with_name("run.json").is_file():
        raise InputError(f"no saved agent at {source}: that run is unfinished, so resume it")
    raise InputError(f"no saved agent at {source}")


def _describe_shape(states: int, observe_attack: bool, horizon: int | None) -> str:
    size = "1 state" if states == 1 else f"{states} states"
    attack = "a seen attack" if observe_attack else "an unseen attack"
    length = "a finite horizon" if horizon else "an infinite horizon"
    return f"{size}, {attack} and {length}"


def _layers_in(document: dict[str, Any], numbers: dict[str, Array]) -> list[Layer]:
    return [
        Layer(numbers[f"weights_{i}"], numbers[f"bias_{i}"], checks.choice("activation", name, _ACTIVATIONS))
        for i, name in enumerate(document["activations"])
    ]


def _network_agent(document: dict[str, Any], numbers: dict[str, Array]) -> Agent:
    features = NetworkFeatures(Network.load(document["about"]["scenario"]).model)
    agent = NetworkAgent(features, _layers_in(document, numbers), dict(document["about"]))  # type: ignore[arg-type]
    wanted = agent._interface.action_space  # noqa: SLF001 (the class of this module)
    if (
        agent.action_space != wanted
        or agent.predict(np.zeros(agent.observation_space.shape))[0].shape != wanted.shape
    ):
        raise ValueError("its arrays do not give one action")
    return agent


def _from_parts(document: dict[str, Any], numbers: dict[str, Array]) -> Agent:
    given = Features(numbers["views"], **document["scalings"])
    features = Features(
        checks.array("views", given.views),
        checks.number("noise_power", given.noise_power, above=0),
        checks.number("p_max", given.p_max, above=0),
        checks.flag("observe_attack", given.observe_attack),
        None if given.horizon is None else checks.integer("horizon", given.horizon, 1, checks.MAX_HORIZON),
        checks.integer("history", given.history, 0, checks.MAX_HISTORY),
        tuple(checks.choice("entry of show", name, ["acks"]) for name in given.show),
    )
    levels = None
    if "power_levels" in document:
        levels = checks.powers("power_levels", document["power_levels"])
    agent = Agent(features, _layers_in(document, numbers), dict(document["about"]), levels)
    if features.views.ndim != 3:
        raise ValueError("its arrays do not give one action")
    outputs = agent._outputs(np.zeros(features.layout.size))  # noqa: SLF001 (the class of this module)
    if outputs.shape != (1 if levels is None else len(levels),):
        raise ValueError("its arrays do not give one action")
    return agent
