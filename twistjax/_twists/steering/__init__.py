"""Twisting a plain simulator, by tilting each of its draws."""
