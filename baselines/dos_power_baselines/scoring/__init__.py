"""The functions that take a scenario and a user's policy, and the line-up of named baselines."""
