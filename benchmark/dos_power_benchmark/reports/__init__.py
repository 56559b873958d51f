"""Results as objects, text, files and figures."""
