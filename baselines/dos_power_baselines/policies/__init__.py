"""The controller, the schedulers, and adapters between policies and Stable-Baselines3's `predict`."""
