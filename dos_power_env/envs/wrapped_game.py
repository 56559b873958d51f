"""Whether the wrappers around the two-player game change what a player sees or does."""

import copy
from typing import Any

import numpy as np

from dos_power_env.envs.snapshot import Snapshot, generators

_STEPS = 50


def wrappers_change_play(env: Any, agent: str) -> bool:
    """Play the wrapped game beside a bare copy, with the same seed and actions, and look for a difference."""
    from pettingzoo import AECEnv
    from pettingzoo.utils.conversions import aec_to_parallel

    game = env.unwrapped
    if env is game:
        return False
    if env.observation_space(agent) != game.observation_space(agent):
        return True
    if any(env.action_space(name) != game.action_space(name) for name in game.possible_agents):
        return True
    before = Snapshot([env, game, *generators()], depth=8)  # The depth reaches through a stack of wrappers.
    bare = copy.deepcopy(game)
    try:
        wrapped = aec_to_parallel(env) if isinstance(env, AECEnv) else env
        seen, _ = wrapped.reset(seed=0)
        expected, _ = bare.reset(seed=0)
        for number, space in enumerate(bare.action_spaces.values()):
            space.seed(number)
        for _ in range(_STEPS):
            if not np.array_equal(seen[agent], expected[agent]):
                return True
            if not (bare.agents and wrapped.agents):
                break
            actions = {name: bare.action_space(name).sample() for name in bare.agents}
            expected, *_ = bare.step(actions)
            seen, *_ = wrapped.step(actions)
            # The games' own records show whether a wrapper has changed an action on its way in.
            if vars(game)["_info"] != vars(bare)["_info"]:
                return True
        return False
    finally:
        before.restore()
