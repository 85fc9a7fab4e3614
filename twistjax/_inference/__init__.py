"""The functions that users call, built on the filter and on learning."""
