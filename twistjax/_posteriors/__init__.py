"""Posteriors of the parameters."""
