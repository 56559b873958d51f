"""What a user brings to be scored: asking it for actions, and checking that it fits its environment."""
