"""`solve`, `estimate` and `evolve`. They know problems through `problems.base` alone."""
