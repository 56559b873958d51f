"""One loop that pays a charge ν for each packet.

The charge may depend on the channel, and on the state of the jammers that all loops meet. At the price c of a
lost packet, the loop sends on the link that saves the most beyond its charge, if any does:

    F(c) = E min(c, min over links and powers of [ν + λp + c q])

That is one more rule for the Bellman step. What the loop spends, ν + λp, takes the place of the power.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dos_power_baselines._lib import Array, Lanes
from dos_power_baselines.core.accuracy import Accuracy
from dos_power_baselines.core.side import SideProcess, autonomous_side, gauss_rule
from dos_power_baselines.dp.bellman import Bellman, Choice, Played, Points, Prices, PriceSource
from dos_power_baselines.dp.prices import PriceTable
from dos_power_env.model import Channel, ErrorModel, State
from dos_power_env.network import Group, NetworkModel, best_send
from dos_power_env.network.jammers import Jammer
from dos_power_env.network.link_law import LinkLaw

# Where several links compete, the best of their draws matters, and a law keeps at least this many nodes.
_NODES_OF_RIVALS = 32
_FOLLOWED_LEVELS = 8  # A charge follows a common i.i.d. jammer if that has at most this many levels.
_ENTRIES_AT_A_TIME = 2e6


class Charges(NamedTuple):
    """ν by column, and by the common part of the state: [columns, common states or 1]."""

    table: Array
    durations: int = 0  # The charges follow each mode for this many steps. With 0 they are constant.

    def scaled(self, factor: float) -> "Charges":
        return self._replace(table=factor * self.table)

    def by_state(self, law: LinkLaw) -> Array:
        return self.table[:, law.common if self.durations else 0 * law.common]


def jammers_of(
    model: NetworkModel, group: Group, follows: bool = False, nodes: int | None = None, panels: int = 64
) -> list[Jammer]:
    """Those of a group's loops, with at most this many `nodes`. A charge that `follows` them needs chains."""
    jammers = model.jammers.met_by(group.loops[0], panels)
    if follows:
        jammers = [_as_chain(jammer) for jammer in jammers]
    if nodes is not None and len(jammers) > 1:
        nodes = max(nodes, _NODES_OF_RIVALS)
    return [condensed(jammer, nodes, group.model.channel.radio.noise_power) for jammer in jammers]


def _as_chain(jammer: Jammer) -> Jammer:
    """A common i.i.d. jammer with a few levels, as a chain whose rows are equal."""
    modes, nodes = jammer.weights.shape
    if not jammer.is_common or modes > 1 or nodes > _FOLLOWED_LEVELS:
        return jammer
    (chances,) = jammer.weights
    return jammer._replace(
        levels=jammer.levels.swapaxes(0, 1),
        weights=np.ones((nodes, 1)),
        transition=np.tile(chances, (nodes, 1)),
        stationary=chances,
    )


def condensed(jammer: Jammer, nodes: int | None, noise_power: float) -> Jammer:
    """An i.i.d. jammer with at most this many nodes, by Gauss's rule in log(a + σ²)."""
    if nodes is None or len(jammer.weights) > 1 or jammer.weights.size <= nodes:
        return jammer
    points, weights = gauss_rule(np.log1p(jammer.levels[0, :, 0] / noise_power), jammer.weights[0], nodes)
    levels = np.repeat(noise_power * np.expm1(points)[None, :, None], len(jammer.columns), axis=2)
    return jammer._replace(levels=levels, weights=weights[None])


def side_of(model: ErrorModel, law: LinkLaw) -> SideProcess:
    """The law's chain. A solver needs only the scale of the attack, so each state keeps its weakest one."""
    weakest = law.attacks.min(axis=(0, 1))[:, None]
    side = autonomous_side(model, weakest, np.ones_like(weakest), law.start, law.transition)
    return replace(side, read=None, known_to_sensor=True)


class Response(NamedTuple):
    """What a loop does at some prices, as means over its links' draws."""

    spent: Array  # [states, points]
    lost: Array  # [states, points]
    packets: Array  # [options, states, points]: the chance of sending with each option
    columns: Array  # [options, states, points]: the column on which it sends then
    charged: Array  # [states, points]: the part of what is spent that goes to charges


class Charged(Bellman):
    """The optimal rule of one loop under charges. `model` is from `charged_model`."""

    def __init__(self, model: ErrorModel, group: Group, law: LinkLaw, charges: Charges) -> None:
        super().__init__(model, side_of(model, law))
        self.law = law
        self.charges = charges.by_state(law)
        self._group = group

    def respond(self, price: Array) -> Response:
        """`price` is [states, points]."""
        law = self.law
        power, saving, q = np.empty((3, *law.attacks.shape, price.shape[-1]))
        for radio in self._group.radios:
            own = radio.covers(law.columns)
            attack = law.attacks[own][..., None]
            power[own], saving[own] = best_send(radio.model, price, attack)
            q[own] = radio.model.drop_probability(power[own], attack)
        charge = self.charges[law.columns][..., None]
        by_link = power, saving - charge, q, charge, law.columns[..., None, None]
        best = by_link[1].argmax(axis=1, keepdims=True) if law.columns.shape[1] > 1 else None
        power, gain, q, charge, columns = (
            (x if best is None else np.take_along_axis(x, best, axis=1))[:, 0] for x in by_link
        )
        chances = law.chance_of_best(gain)
        packets = chances * (gain > 0)
        charged = np.sum(packets * charge, axis=0)
        spent = charged + self._group.model.lam * np.sum(packets * power, axis=0)
        return Response(
            spent, np.sum(chances * np.where(gain > 0, q, 1.0), axis=0), packets, columns, charged
        )

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        response = self.respond(prices.price[0])
        return Choice(response.spent, response.lost[None], charged=response.charged)


class Tabulated(Charged):
    """The same rule from a table of prices, for many errors. It does not sum the charges.

    In the check against episodes it plays as `finer`, which has no table and more nodes for the attack.
    """

    def __init__(self, rule: Charged, finer: Charged, accuracy: Accuracy) -> None:
        vars(self).update(vars(rule))
        self._table = _ChargedTable(rule, accuracy.price_spacing)
        self._states = np.arange(self.side.size)
        self._finer = finer

    def value(self, points: Points, stage: int, prices: Prices) -> Array:
        return self._table.value(prices.price[0], self._states) + prices.base[0]

    def choose(self, points: Points, stage: int, prices: Prices) -> Choice:
        lost = self._table.drop_rate(prices.price[0], self._states)
        return Choice(self._table.mean_power(prices.price[0], lost, self._states), lost[None])

    def played(self, state: State, step: int, solved: PriceSource, index: Array) -> Played:
        """What is spent and the drop probability are means over the links' draws."""
        response = self._finer.respond(solved.prices(state.error, step).price[0])
        own = index, np.arange(len(index))
        spent = response.spent[own]
        q = response.lost[own]
        return Played(spent, state.attack, q, spent + q * self.model.loss_cost(state.error, step))


class _ChargedTable(PriceTable):
    def __init__(self, rule: Charged, spacing: float) -> None:
        self._rule = rule
        states = np.zeros((rule.side.size, 1))
        super().__init__(rule.model, states, states, np.array([0, math.inf]), rule.unit, spacing)

    def _solve(self, log_prices: Array) -> tuple[Array, Array]:
        rule = self._rule
        parts = []
        for some in np.array_split(
            log_prices, math.ceil(rule.law.attacks.size * len(log_prices) / _ENTRIES_AT_A_TIME)
        ):
            price = np.tile(self.unit * np.exp(some), (rule.side.size, 1))
            response = rule.respond(price)
            parts.append([response.lost + response.spent / price, response.lost])
        shares, drops = np.concatenate(parts, axis=-1)
        return shares, drops


class _Spending(Channel, listed=False):
    """A loop's channel, as a law of what is spent at one charge."""

    def __init__(self, model: ErrorModel, charge: float) -> None:
        radio = model.channel.radio
        self._model = model
        self._charge = charge
        levels = radio.levels if model.lam else np.array([0, radio.p_max])
        self.radio = radio._replace(
            p_max=float(self._spent(radio.p_max)), levels=None if levels is None else self._spent(levels)
        )

    def _spent(self, power: Lanes) -> Array:
        return (power > 0) * self._charge + self._model.lam * power

    def drop(self, sinr: Array) -> Array:
        return self.drop_probability(sinr * self.radio.noise_power, 0.0)

    def drop_probability(self, power: Lanes, attack: Lanes) -> Lanes:
        model = self._model
        # A cost of power far below the charge would be lost in their sum.
        if model.lam * model.p_max > 1e-9 * self._charge:
            return model.drop_probability(np.maximum(power - self._charge, 0) / model.lam, attack)
        return model.drop_probability((power > 0) * model.p_max, attack)

    def best_power(self, price: Lanes, attack: Lanes, low: float = 0.0, high: float = math.inf) -> Array:
        power, saving = best_send(self._model, np.asarray(price), attack)
        return self._spent(power * (saving > self._charge))

    def typical_power(self, attack: float) -> float:
        return float(self._spent(min(self._model.channel.typical_power(attack), self._model.p_max)))


def charged_model(group: Group, charges: Charges) -> ErrorModel:
    """The loop with λ = 1 on what it spends. Its channel only tells the solvers the scales of the problem."""
    return replace(group.model, lam=1.0, channel=_Spending(group.model, float(charges.table.mean())))
