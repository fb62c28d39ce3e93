"""Linear solves, Markov chains and connected components, as passes over tiles."""
