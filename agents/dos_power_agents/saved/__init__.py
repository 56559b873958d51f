"""Saved agents: our own format, the shipped agents, and the files of Stable-Baselines3."""
