"""Families of twisting functions."""
