"""Dynamic programming: one Bellman step and one driver, over a grid, streaks of losses or fitted features."""
