"""The ladder: two tiers of fixed tasks, on which an algorithm is trained and scored over seeds."""
