"""Plain episodes of a loop or a network, with the drops sampled as the environments sample them."""

from collections.abc import Callable, Iterator

import numpy as np

from dos_power_baselines._lib import Array
from dos_power_baselines.core.rule import Rule
from dos_power_env.model import Model, State, Steps, Tilt, TiltedLanes
from dos_power_env.model.recorder import Recorder

LARGEST = 1e100  # An error that a policy does not hold stops here, short of overflow.


def advance(model: Model, state: State, power: Array, lost: Array, noise: Array, u: Array) -> State:
    """The model's step, with errors held short of overflow."""
    following = model.advance(state, power, lost, noise, u)
    following.error.clip(-LARGEST, LARGEST, out=following.error)
    return following


def play(
    rule: Rule,
    lanes: int,
    steps: int,
    rng: np.random.Generator,
    *,
    counted: bool = False,
    lose_all: bool = False,
    diverged: Callable[[State], Array] | None = None,
    noises: Array | None = None,
    tilt: Tilt | None = None,
) -> Iterator[Steps]:
    """Each step of all the episodes. The random numbers do not depend on the rule, so rules can be paired.

    `counted` is as for the model's `draw_start`, and `lose_all` as for `Recorder`. An episode ends early if
    `diverged` flags a loop. `noises` gives the noise at every step, where the caller has made it.
    """
    model = rule.model
    state = model.draw_start(rng, lanes, rule.history, counted)
    tilted = None
    if tilt:
        tilted, state = TiltedLanes.start(tilt, model, state, rng)
    recorder = Recorder(lanes, steps, lose_all, tilted)
    for step in range(steps):
        power = rule.send(state, step)
        if noises is None:
            normals, channel_draws, attack_draws = model.draw(rng, lanes)
            noise = model.noise(normals)
        else:
            noise = noises[step]
            channel_draws = rng.random(state.age.shape)
            attack_draws = rng.random(state.attack_state.shape)
        channel_draws = recorder.channel_draws(channel_draws)
        attack_draws = recorder.attack_draws(attack_draws)
        lost = channel_draws < model.drop_probability(power, state.attack)
        following = advance(model, state, power, lost, noise, attack_draws)
        outside = diverged(following) if diverged else np.zeros_like(lost)
        recorder.add(state, power, noise, channel_draws, attack_draws, outside)
        yield from recorder.take()
        if not recorder.running.any():
            break
        state = following
