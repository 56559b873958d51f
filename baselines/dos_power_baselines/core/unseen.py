"""The side processes of a Markov attack whose present level the sensor cannot see.

A state is a belief about the present level. That belief follows from one about the level of the step before,
and the beliefs about the step before are the process's *nodes*. A sensor that sees the attack late is always
sure of the last level, so its nodes are the levels themselves. A sensor that never sees the attack has a
belief between the levels. With two levels such a belief is one number, and a line of nodes covers it.

A belief that falls between nodes is split among them, with the same mean. That is as if the sensor were told
a little more than it knows, so the optimum over the nodes is a lower bound. More nodes make it tight.

The power also probes the jammer, so the next state depends on its exact value. Each range is one power.
"""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from dos_power_baselines._lib import Array, InputError
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.side import SideProcess
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.criterion import long_run

_MOST_LEVELS = 16
# This number labels the state of the first step, which no level came before.
_NO_LEVEL = -1e3


@dataclass(frozen=True, eq=False)
class Beliefs(SideProcess):
    """A side process whose `weights` are beliefs about the present level.

    Unless the attack is seen late, one more state at the end holds the law of the first level.
    """

    line: Array | None = None  # each node's probability of the second level, unless the nodes are the levels

    def mean_after(self, masses: Array, values: Array) -> Array:
        """An outcome's probability times the mean value of the state that follows it.

        `masses` is the joint probability of each level and the outcome, [levels, ..., lanes]. `values` is
        [states, lanes].
        """
        if self.line is None:
            return np.einsum("j...l,jl->...l", masses, values[: len(masses)])
        total, position = _on_line(self.line, masses)
        below = np.minimum(position.astype(int), len(self.line) - 2)
        lanes = np.arange(values.shape[1])
        return total * (values[below, lanes] + (position - below) * np.diff(values, axis=0)[below, lanes])


def _on_line(line: Array, masses: Array) -> tuple[Array, Array]:
    """An outcome's probability, and where the belief after it lies, counted in nodes."""
    total = masses[0] + masses[1]
    return total, np.interp(masses[1] / (total + 1e-300), line, np.arange(len(line)))


def is_unseen_chain(model: ErrorModel) -> bool:
    return model.chain is not None and not model.observe_attack


@lru_cache(maxsize=4)
def late_view(model: ErrorModel, accuracy: Accuracy) -> Beliefs:
    """The side process of a sensor that sees the attack late. Raises `InputError` if it cannot be solved."""
    return _beliefs(model, accuracy, None)


@lru_cache(maxsize=4)
def hidden_view(model: ErrorModel, accuracy: Accuracy) -> Beliefs:
    """The side process of a sensor that never sees an attack with two levels.

    The nodes crowd towards certainty, where the value bends most.
    """
    return _beliefs(model, accuracy, np.sin(np.linspace(0, np.pi / 2, accuracy.beliefs)) ** 2)


def why_unsolved(model: ErrorModel) -> str:
    """Why this unseen Markov attack cannot be solved, or an empty string if it can."""
    assert model.chain is not None
    if model.chain.modes > _MOST_LEVELS:
        return f"a Markov attack that is late or hidden is solved for at most {_MOST_LEVELS} levels"
    if model.average and np.ptp(long_run(model.chain.transition), axis=0).max() > 1e-9:
        return (
            "an average cost is not solved for an unseen attack whose levels never reach each other. In the "
            "long run the sensor learns which group it is in: solve each group, or take gamma below 1"
        )
    return ""


def _beliefs(model: ErrorModel, accuracy: Accuracy, line: Array | None) -> Beliefs:
    """The side process whose nodes lie on this `line`. With no line, the nodes are the levels."""
    if reason := why_unsolved(model):
        raise InputError(reason)
    chain = model.chain
    own = model.attack.chain()  # If the attack is seen late, this chain gives the law of the first node.
    noise_power = model.channel.radio.noise_power
    assert chain is not None and own is not None
    levels = chain.levels[:, 0]
    nodes = np.eye(chain.modes) if line is None else np.column_stack([1 - line, line])
    beliefs = nodes @ chain.transition
    # The number that describes a state is its node's mean attack, on the channel's logarithmic scale.
    labels = np.log1p(nodes @ levels / noise_power)
    start = own.first_law
    if not model.late:
        beliefs = np.vstack([beliefs, chain.first_law])
        labels = np.append(labels, _NO_LEVEL)
        start = np.eye(len(beliefs))[-1]
    # The list of powers must hold a good power for each of the `served` beliefs.
    served = beliefs
    if not model.channel.smooth:
        # A power that suits one level alone may be the best probe, whatever the belief.
        served = np.vstack([beliefs, np.eye(chain.modes)])
    elif line is not None:
        # Along the line the best power moves smoothly, so a few beliefs stand for all.
        served = beliefs[np.linspace(0, len(beliefs) - 1, 4).astype(int)]
    powers = _listed_powers(model, levels, np.unique(served, axis=0), accuracy.power_regret)
    q = model.channel.drop_probability(powers[:, None], levels[:, None, None])  # [levels, powers, 1]

    def law_after(chances: Array) -> Array:
        """Bayes's rule: the law of the next state, after an outcome with these chances at each level."""
        # The tiny term gives an impossible outcome a law too. The axes are [levels, powers, states].
        masses = (chances + 1e-100) * beliefs.T[:, None]
        if line is None:
            law = np.moveaxis(masses / masses.sum(axis=0), 0, -1)
        else:
            _, position = _on_line(line, masses)
            law = np.maximum(1 - np.abs(position[..., None] - np.arange(len(line))), 0)
        return np.pad(law, ((0, 0), (0, 0), (0, len(beliefs) - len(nodes))))

    return Beliefs(
        states=labels[:, None],
        start=start,
        attacks=np.tile(levels, (len(beliefs), 1)),
        weights=beliefs,
        ranges=np.column_stack([powers, powers]),
        after_loss=law_after(q),
        after_delivery=law_after(1 - np.asarray(q)),
        read=partial(_last_level, noise_power) if line is None else None,
        known_to_sensor=model.late or line is not None,
        line=line,
    )


def _last_level(noise_power: float, state: State) -> Array:
    last = np.asarray(state.last_attack)
    return np.where(last < 0, _NO_LEVEL, np.log1p(np.abs(last) / noise_power))[None]


def _listed_powers(model: ErrorModel, levels: Array, beliefs: Array, regret: float) -> Array:
    """Few powers, such that one is nearly as good as the best at any price, for each of these beliefs."""
    channel = model.channel
    radio = channel.radio
    if radio.levels is not None:
        return radio.levels
    # Prices are in units of λ. Those far above the usual one are rare, and may be served less well.
    weakest, strongest = (min(channel.typical_power(x), radio.p_max) for x in (levels.min(), levels.max()))
    usual_price = max(strongest, float(np.sum(model.loss_cost(model.noise_root, 0))) / model.lam)
    prices = np.exp(np.arange(np.log(1e-3 * weakest), np.log(1e5 * usual_price), 0.04))[:, None]
    # The candidates are a fine geometric scale, and the powers that are best against a single level.
    corners = channel.best_power(prices[::8], levels).ravel()
    candidates = np.unique([0.0, *corners, *np.geomspace(1e-7 * weakest, radio.p_max, 1_500)])
    places = np.arange(len(candidates))
    # For each belief and price, the candidates that are nearly as good as the best form an interval.
    intervals = list[tuple[int, int]]()
    for q in beliefs @ channel.drop_probability(candidates, levels[:, None]):
        costs = candidates + prices * q
        best = costs.argmin(axis=1)[:, None]
        least = costs.min(axis=1, keepdims=True)
        allowed = regret * (candidates[best] + least / 20) * np.sqrt(1 + prices / usual_price / 10)
        worse = costs > least + allowed
        first = np.where(worse & (places < best), places, -1).max(axis=1) + 1
        last = np.where(worse & (places > best), places, len(places)).min(axis=1) - 1
        intervals += zip(last.tolist(), first.tolist(), strict=True)
    # Going by the intervals' upper ends gives the fewest candidates that meet every interval.
    chosen = [0]
    for last, first in sorted(intervals):
        if first > chosen[-1]:
            chosen.append(last)
    return candidates[np.union1d(chosen, places[-1])]
