"""The hidden states, past and future."""
