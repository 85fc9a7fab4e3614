"""Twists: their families, the methods that sample them, and the backward pass that fits them."""
