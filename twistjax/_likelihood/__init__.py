"""Likelihoods: `learn_twist`, `estimate`, `sweep` and `explain`."""
