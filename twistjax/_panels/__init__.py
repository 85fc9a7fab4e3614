"""Panels: independent units that share some parameters."""
