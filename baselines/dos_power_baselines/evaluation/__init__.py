"""The cost of a given policy on an error model: closed form, grid, Monte Carlo, and infinite costs."""
