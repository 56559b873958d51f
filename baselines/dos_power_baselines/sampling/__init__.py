"""Costs by simulation: plain episodes, and Monte Carlo with the drops summed out."""
