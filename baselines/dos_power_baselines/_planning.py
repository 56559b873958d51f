"""Stand-ins that a solver can plan on, for attacks with no known optimum."""

import numpy as np

from dos_power_baselines._policy import send
from dos_power_baselines._schedulers import Greedy
from dos_power_env import InputError, Scenario
from dos_power_env import _model as model
from dos_power_env._attacks.iid import Discrete
from dos_power_env._attacks.replay import Replay, fit_iid, fit_markov
from dos_power_env._checks import Array, choice

_LANES, _STEPS = 512, 100


def has_known_optimum(s: Scenario) -> bool:
    chain = s.attack.chain()
    return chain is not None and (s.observe_attack or len(chain.stationary) == 1)


def approximate(scenario: Scenario, kind: str = "iid", *, levels: int = 4) -> Scenario:
    """The scenario with its attack replaced by an `"iid"` or a `"markov"` model of it.

    A Markov attack gives its stationary law. A periodic attack or a trace is fitted on its record, or on the
    fitting part of a split trace. Any other attack is fitted on what it does to the greedy scheduler.

    >>> jammer = {"kind": "periodic", "period": 4, "duty": 0.25, "high": 6}
    >>> approximate(Scenario(attack=jammer)).attack
    discrete(levels=[0.0, 6.0], probabilities=[0.75, 0.25])
    """
    s = Scenario.load(scenario)
    if choice("kind", kind, ("iid", "markov")) == "markov" and not s.observe_attack:
        raise InputError('a scheduler that cannot see the attack cannot use a Markov model: use kind="iid"')
    if (chain := s.attack.chain()) is not None:
        if kind == "markov" or len(chain.stationary) == 1:
            return s
        return s.replace(
            attack=Discrete(chain.levels.ravel(), (chain.stationary * chain.weights.T).T.ravel())
        )
    attack = s.attack._for_fitting()
    record = attack.powers if isinstance(attack, Replay) else _record_against_greedy(s)
    return s.replace(attack=fit_iid(record) if kind == "iid" else fit_markov(record, levels, s.noise_power))


def _record_against_greedy(s: Scenario) -> Array:
    rng, greedy, record = np.random.default_rng(0), Greedy(s), []
    e = model.gaussian(rng, s._start_root, _LANES)
    attack, state = s.attack.start(rng.random(_LANES))
    for step in range(min(s.horizon or _STEPS, _STEPS)):
        record.append(attack)
        power = send(s, greedy, e, attack, step)
        lost = rng.random(_LANES) < model.drop_probability(s, power, attack)
        e = model.next_error(s, e, lost, model.gaussian(rng, s._noise_root, _LANES)).clip(-1e100, 1e100)
        attack, state = s.attack.step(state, power, rng.random(_LANES))
    return np.transpose(record).ravel()
