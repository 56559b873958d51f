"""Which levels of an attack are so rare that episodes must draw them on purpose."""

import math
from collections import defaultdict

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.side import attack_law, has_law, occupancy
from dos_power_env.model import Density, ErrorModel, Tilt, Window
from dos_power_env.network import AnyModel

_RARE = 0.25  # A level is rare if an episode enters it less often than this, with all its jammers.
_FIRST_SHARE = 0.3  # A tilted jammer starts in a rare level with this probability.
# A rare level of an i.i.d. attack is harsh if it is this many times as strong as the common ones,
_FAR_ABOVE = 4.0
# and if it carries this share of the mean interference.
_LEAST_SHARE = 1e-3
# Any other rare atom matters only to some policies, so a tilt for those alone has this share of the strength.
_MILD = 0.3
# A loop that can dodge each jammer suffers only if they strike at once. So where the jammers are few, this
# share of the tilted lanes tilts them all.
_TOGETHER = 0.3
_FEW_JAMMERS = 4
_MOST_ATOMS = 12  # This many of a law's rarest atoms are drawn one by one.
_NARROWEST = 1e-14  # A narrower interval of uniform numbers is lost in rounding.

Intervals = list[tuple[float, float]]  # the low end and the width of each


def entries_per_episode(loop: ErrorModel) -> Array:
    """How often, discounted, an episode enters each state of the attack. One never met is not rare."""
    law = attack_law(loop)
    shares = occupancy(law, loop.criterion) / loop.duration
    entries = shares * (1 + loop.criterion.memory * (1 - np.diag(law.transition)))
    return np.where(entries > 1e-14, entries, math.inf)


def tilt_for(model: AnyModel, window: Window | None) -> Tilt | None:
    """None if no level is rare. A tilted jammer is given about one rare draw in the steps that count."""
    loops = model.jammer_models
    counts = _counts_by_stake(model)
    by_kind = {loop: _narrow_intervals(loop, count) for loop, count in counts.items()}
    strength = 1.0 if any(map(any, by_kind.values())) else _MILD
    for loop, count in counts.items():
        if atoms := _rare_atoms(loop, count):
            # The harsh levels are repeated, so that they keep at least half of the draws.
            by_kind[loop] = (by_kind[loop][0] * len(atoms) + atoms,) * 2
    jammers = [number for number, loop in enumerate(loops) if any(by_kind[loop])]
    if not jammers:
        return None
    steps = 2 * window.settling if window and window.settling else max(model.criterion.memory, 2)
    first, later = zip(*(by_kind[loops[number]] for number in jammers), strict=True)
    # Half of the tilted lanes are shared out equally, and half by the harm that each jammer can do.
    stakes = np.take(model.jammer_stakes, jammers)
    together = _TOGETHER if 1 < len(jammers) <= _FEW_JAMMERS else 0.0
    shares = (1 - together) * (1 / len(jammers) + stakes / stakes.sum()) / 2
    return Tilt(
        np.array(jammers),
        shares,
        together,
        _density(first, strength * _FIRST_SHARE),
        _density(later, strength / steps),
    )


def _counts_by_stake(model: AnyModel) -> dict[ErrorModel, float]:
    """How many jammers have each law. Each counts by its stake, relative to the largest among them."""
    stakes = defaultdict(list)
    for loop, stake in zip(model.jammer_models, model.jammer_stakes, strict=True):
        stakes[loop].append(stake)
    return {loop: sum(own) / max(own) for loop, own in stakes.items()}


def _narrow_intervals(loop: ErrorModel, jammers: float) -> tuple[Intervals, Intervals]:
    """The uniform numbers that give a harsh i.i.d. level or a rare Markov one: at the start, and later."""
    chain = loop.attack.chain() if has_law(loop) else None
    if chain is None:
        return [], []
    memory = loop.criterion.memory
    if chain.modes == 1:
        (weights,) = chain.weights
        strength = chain.levels[0] + loop.channel.radio.noise_power
        strongest_first = np.argsort(-strength)
        common = strongest_first[
            np.cumsum(weights[strongest_first])[:-1].searchsorted(_RARE / (memory * jammers))
        ]
        is_rare = strength > _FAR_ABOVE * strength[common]
        matters = weights @ (strength * is_rare) > _LEAST_SHARE * weights @ strength
        intervals = _intervals(weights, is_rare & matters)
        return intervals, intervals
    is_rare = jammers * entries_per_episode(loop) < _RARE
    later = [part for row in chain.transition for part in _intervals(row, is_rare & (row < 1 / memory))]
    return _intervals(chain.first_law, is_rare), sorted(set(later))


def _rare_atoms(loop: ErrorModel, jammers: float) -> Intervals:
    """The uniform numbers that give each rare atom of a discrete i.i.d. law, since a policy may test for one.

    Where those atoms are many, the rarest are joined by ever thinner tails at both ends of the law.
    """
    if not has_law(loop) or attack_law(loop).size > 1:
        return []
    (weights,) = attack_law(loop).weights
    if len(weights) != attack_law(loop, panels=8).weights.size:  # Only a continuous law has panels.
        return []
    limit = _RARE / (loop.criterion.memory * jammers)
    rare = np.flatnonzero((weights > _NARROWEST) & (weights < limit))
    lows = np.cumsum(weights) - weights
    intervals = [(lows[atom], weights[atom]) for atom in rare[np.argsort(weights[rare])[:_MOST_ATOMS]]]
    if len(rare) > _MOST_ATOMS:
        tails = limit * 0.03 ** np.arange(7)
        intervals += [(0.0, width) for width in tails if width > weights[0]]
        intervals += [(1 - width, width) for width in tails if width > weights[-1]]
    return intervals


def _intervals(law: Array, is_wanted: Array) -> Intervals:
    """One for each run of wanted outcomes, where u picks the outcomes in their order."""
    edges = np.concatenate([[0], np.cumsum(law)])
    ends = edges[np.flatnonzero(np.diff(np.pad(is_wanted, 1)))].reshape(-1, 2)
    return [(low, high - low) for low, high in ends.tolist() if high - low > _NARROWEST]


def _density(by_jammer: tuple[Intervals, ...], share: float) -> Density:
    most = max(1, *map(len, by_jammer))
    lows, widths = np.array([np.resize(intervals or [(0.0, 1.0)], (most, 2)) for intervals in by_jammer]).T
    return Density(lows[..., None], widths[..., None], share)
