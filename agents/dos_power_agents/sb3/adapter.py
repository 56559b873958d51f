"""`to_sb3`, in a module that can be imported without Stable-Baselines3."""

from typing import Any

from dos_power_agents._lib import require_rl


def to_sb3(envs: Any) -> Any:
    """Wrap a vector environment for Stable-Baselines3, and switch it to same-step resets.

    Parameters
    ----------
    envs : gymnasium.vector.VectorEnv
        The result of `gym.make_vec`. Behind vector wrappers, make it with `autoreset_mode="SameStep"`.

    Returns
    -------
    stable_baselines3.common.vec_env.VecEnv
    """
    require_rl("Stable-Baselines3's vector environment")
    from dos_power_agents.sb3.vec_env import BatchedVecEnv

    return BatchedVecEnv(envs)
