"""The ladder: three tiers of fixed tasks, on which an algorithm is trained and scored over seeds."""
