"""The batched environment as a Stable-Baselines3 `VecEnv`."""
