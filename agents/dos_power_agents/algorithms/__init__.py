"""The learning algorithms and their recipes, on top of Stable-Baselines3."""
