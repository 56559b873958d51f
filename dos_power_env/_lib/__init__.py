"""What all four packages share: checks, atomic files, matrix helpers, progress and the plot style."""
