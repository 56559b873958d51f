"""The `dos-power` command."""
