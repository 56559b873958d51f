"""A network whose channels differ. A loop uses at most one channel, and a channel carries one packet."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from dos_power_env._lib.checks import Array, InputError
from dos_power_env.model import ErrorModel, State
from dos_power_env.model.attacks.iid import Constant
from dos_power_env.network.jammers import Jammer, Jammers
from dos_power_env.network.link_law import LinkLaw
from dos_power_env.network.model import Group, Link, NetworkModel, Radio

_STREAK = 400  # The chance that a streak of losses goes on is found from one of this length.


class LinkedModel(NetworkModel):
    """`radios` gives the drop laws of each kind of loop. With `late`, the scheduler sees the last attack.

    Its `loop_models` have a constant attack that stands for the loop's best link: streaks of losses at full
    power last as long under it as they do if the loop has the pick of the channels.
    """

    def __init__(
        self,
        models: Sequence[ErrorModel],
        radios: Mapping[ErrorModel, list[Radio]],
        sees_errors: bool,
        jammers: Jammers,
        names: Sequence[str | None],
        late: bool,
    ) -> None:
        self.late = late
        self.observe_attack = "late" if late else True
        self.columns = len(jammers.source)
        stand_ins = {
            model: _on_best_link(model, own, jammers.met_by(models.index(model)), late)
            for model, own in radios.items()
        }
        super().__init__([stand_ins[model] for model in models], self.columns, sees_errors, jammers, names)
        for group in self.groups:
            group.radios = radios[models[group.loops[0]]]
            if late and group.powers is None:
                raise InputError(f"loop {group.loops[0]}: an attack seen late needs power_levels, or lam = 0")
        self.has_equal_columns = all(map(self._finds_all_links_equal, self.groups))

    def _finds_all_links_equal(self, group: Group) -> bool:
        sources = self.jammers.source[:, group.loops[0]]
        levels = self.jammers_of[group][0].levels
        laws = {id(self.jammers.laws[source]) for source in sources}
        return len(group.radios) == len(laws) == 1 and not np.ptp(levels, axis=2).any()

    @cached_property
    def jammers_of(self) -> dict[Group, list[Jammer]]:
        return {group: self.jammers.met_by(group.loops[0]) for group in self.groups}

    def loop_power(self, power: Array) -> Array:
        return power.sum(axis=0)

    def drop_probability(self, power: Array, attack: Array) -> Array:
        return self.link_drops(power, attack).min(axis=0)

    def least_drop(self, state: State) -> Array:
        best = self.expected_drops(self.p_max, self.seen(state)).argmin(axis=0)
        return np.take_along_axis(self.link_drops(self.p_max, state.attack), best[None], axis=0)[0]

    def expected_drops(self, power: Array, seen: Array) -> Array:
        """`power` is [loops, 1]. An attack that is seen late leaves only the law of the present one."""
        if not self.late:
            return self.link_drops(power, seen)
        drops = np.empty(seen.shape)
        for group, jammers in self.jammers_of.items():
            powers, power_of = np.unique(power[group.loops, 0], return_inverse=True)
            for jammer in jammers:
                after_mode = mean_drops(group.radios, jammer, powers) @ jammer.transition.T
                place = np.ix_(jammer.columns, group.loops)
                drops[place] = after_mode[:, power_of[:, None], jammer.mode(seen[:, group.rows])]
        return drops

    @cached_property
    def powers(self) -> Array:
        """Each loop's levels above zero, [levels, loops, 1]. A loop with fewer levels repeats some."""
        most = max(len(group.powers or ()) for group in self.groups)
        return self.gather(lambda x: np.tile(np.resize(x.powers or (), most), (len(x.loops), 1))).T[..., None]

    def best_power(self, price: Array, seen: Array) -> Array:
        if not self.late:
            return super().best_power(price, seen)
        delivered = np.array([1 - self.expected_drops(power, seen) for power in self.powers])
        return self.best_of_levels(price * delivered)

    def best_of_levels(self, gains: Array) -> Array:
        """The best powers, given the mean of c (1 − q) for each of `powers` on each link."""
        savings = gains - (self.lam * self.powers)[:, None]
        best = np.take_along_axis(self.powers[:, None], savings.argmax(axis=0)[None], axis=0)[0]
        return self.served(savings.max(axis=0)) * best

    def assigned(self, priority: Array, power: Array, seen: Array) -> Array:
        """Those loops get the channels that give the largest sum of priority times chance of delivery."""
        chosen = super().assigned(priority, power, seen) > 0
        weight = chosen * (priority / (priority.max(axis=0) + 1e-300) + 1e-6)
        # A loop sends even on a link that is sure to lose its packet.
        return self.served(weight * (1 + 1e-6 - self.expected_drops(power, seen))) * power

    def allowed(self, power: Array) -> Array:
        sent = self.rounded(power)
        faults = (
            (1, "puts {count} loops on channel {number}"),
            (0, "sends for loop {number} on {count} channels"),
        )
        for axis, fault in faults:
            counts = np.count_nonzero(sent, axis=axis).max(axis=1)
            if counts.max() > 1:
                raise InputError(
                    f"the policy {fault.format(count=counts.max(), number=counts.argmax())} in one step. A "
                    "policy returns powers [N, loops, channels], with at most one above 0 for each loop and "
                    "for each channel. For scores, use rollout_cost(env, agent)"
                )
        return sent

    def served(self, priority: Array) -> Array:
        scores = np.ascontiguousarray(priority.transpose(2, 0, 1), dtype=float).clip(0, 1e300)
        # There are no fewer loops than channels, so every channel gets a loop.
        loops = np.array([linear_sum_assignment(costs)[1] for costs in -scores]).reshape(-1, self.columns)
        return (loops.T[:, None] == np.arange(self.loops)[:, None]) & (priority > 0)

    def assignments(self, size: int) -> Iterator[tuple[Link, ...]]:
        for loops in itertools.combinations(range(self.loops), size):
            for columns in itertools.permutations(range(self.columns), size):
                yield tuple(map(Link, columns, loops))


def mean_drops(radios: Sequence[Radio], jammer: Jammer, powers: Array) -> Array:
    """The drop rate on each of the jammer's columns: [its columns, powers, modes]."""
    drops = np.empty((len(jammer.columns), len(powers), len(jammer.levels)))
    for radio in radios:
        own = radio.covers(jammer.columns)
        q = radio.model.drop_probability(powers[:, None, None], jammer.levels.T[own][:, None])
        drops[own] = np.sum(q * jammer.weights.T, axis=2)
    return drops


def _on_best_link(model: ErrorModel, radios: list[Radio], jammers: list[Jammer], late: bool) -> ErrorModel:
    best = min((radio.model for radio in radios), key=lambda x: x.drop_probability(x.p_max, 0.0))
    persistence = 0.0  # It stays unknown if the jammers have too many joint states.
    with suppress(InputError):
        persistence = _persistence(radios, jammers, late)
    attacks = best.channel.radio.noise_power * np.append(0, np.geomspace(1e-6, 1e12, 20_000))
    attack = (
        np.interp(persistence, best.drop_probability(best.p_max, attacks), attacks) if persistence else 0.0
    )
    return replace(model, channel=best.channel, attack=Constant(attack))


def _persistence(radios: list[Radio], jammers: list[Jammer], late: bool) -> float:
    """The least long-run chance per step that a loop's streak of losses goes on."""
    law = LinkLaw(jammers)
    p_max = np.array([radios[0].model.p_max])
    if late:  # Each column is a choice of its own, which is made before the attack is known.
        q = np.concatenate([mean_drops(radios, x, p_max)[:, 0, law.modes[k]] for k, x in enumerate(jammers)])
    else:
        drops = np.empty(law.attacks.shape)
        for radio in radios:
            own = radio.covers(law.columns)
            drops[own] = radio.model.drop_probability(p_max, law.attacks[own])
        least = drops.min(axis=1)[..., None]
        q = np.sum(law.chance_of_best(-least) * least, axis=0).T
    survival = np.ones(len(law.start))
    rates = []
    for _ in range(_STREAK):
        survival = np.min((q * survival) @ law.transition.T, axis=0)
        rates.append(survival[law.start > 0].max())
        survival /= rates[-1] + 1e-300
    return float(np.exp(np.log(np.array(rates[_STREAK // 10 :]) + 1e-300).mean()))
