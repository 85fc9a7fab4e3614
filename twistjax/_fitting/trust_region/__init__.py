"""The fit of one model: a trust-region search on a surrogate of its runs."""
