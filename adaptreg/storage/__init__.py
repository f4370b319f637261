"""Results and the states of runs in one file, whatever the number of ranks."""
