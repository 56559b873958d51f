"""The ladder: six fixed tasks, on which an algorithm is trained and scored over seeds."""
