"""The one filter that serves every method."""
