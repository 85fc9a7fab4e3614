"""Tilting a plain simulator, by steering each of its draws."""
