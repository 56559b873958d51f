"""Stand-ins that a solver can plan on, for attacks with no known optimum."""

import numpy as np

from dos_power_baselines._lib import Array, checks
from dos_power_baselines.core.rule import Rule
from dos_power_baselines.policies.schedulers import Greedy
from dos_power_baselines.sampling.episodes import play
from dos_power_env import Scenario
from dos_power_env.model.attacks.iid import Discrete
from dos_power_env.model.attacks.markov import Markov
from dos_power_env.model.attacks.replay import fit_iid, fit_markov

_LANES = 512
_STEPS = 100


def approximate(scenario: Scenario, kind: str = "iid", *, levels: int = 4) -> Scenario:
    """Replace a scenario's attack by a model of it that the solvers can plan on.

    A Markov attack gives its stationary law. A periodic attack or a trace is fitted on its record, or on the
    fitting part of a split trace. Any other attack is fitted on what it does to the greedy scheduler.

    Parameters
    ----------
    scenario : Scenario
    kind : {"iid", "markov"}
    levels : int
        The most levels that a Markov model may have.

    Returns
    -------
    Scenario

    Examples
    --------
    >>> jammer = {"kind": "periodic", "period": 4, "duty": 0.25, "high": 6}
    >>> approximate(Scenario(attack=jammer)).attack
    discrete(levels=[0.0, 6.0], probabilities=[0.75, 0.25])
    """
    scenario = Scenario.load(scenario)
    checks.choice("kind", kind, ("iid", "markov"))
    if (chain := scenario.attack.chain()) is not None:
        if kind == "markov" or chain.modes == 1:
            return scenario
        probabilities = chain.stationary[:, None] * chain.weights
        return scenario.replace(attack=Discrete(chain.levels.ravel(), probabilities.ravel()))
    record = scenario.attack.fitting_part().replayed_powers()
    if record is None:
        record = _record_against_greedy(scenario)
    fitted = fit_iid(record) if kind == "iid" else fit_markov(record, levels, scenario.noise_power)
    return scenario.replace(attack=fitted)


def with_attack_seen(scenario: Scenario) -> Scenario:
    """The same attack, in plain view. Seen late, its `start` was the law one step before the first."""
    model = scenario.error_model
    attack = scenario.attack
    shifted = model.chain
    own = attack.chain() if model.late else None
    if shifted and own and not np.allclose(shifted.first_law, own.first_law, rtol=1e-9, atol=1e-14):
        attack = Markov(shifted.levels[:, 0], shifted.transition, shifted.first_law)
    return scenario.replace(observe_attack=True, attack=attack)


def _record_against_greedy(scenario: Scenario) -> Array:
    """The attacks of many episodes, one episode after another."""
    greedy = Rule(scenario.error_model, Greedy(scenario))
    episodes = play(greedy, _LANES, greedy.model.criterion.steps_within(_STEPS), np.random.default_rng(0))
    return np.column_stack([step.state.attack for step in episodes]).ravel()
