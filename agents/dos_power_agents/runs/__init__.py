"""One training run: its settings, its folder, its checkpoints and its learning curve."""
