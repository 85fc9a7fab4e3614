"""Maximum likelihood, and profiles."""
