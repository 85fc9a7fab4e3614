"""Particle marginal Metropolis–Hastings."""
