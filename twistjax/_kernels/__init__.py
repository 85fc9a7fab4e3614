"""The ways to write a Markov kernel."""
