"""Looking inside a user's function. Only this package knows JAX's insides, and nothing of filters.

`marks` makes draws visible, `program` reads a jaxpr, `keys` tells which draws are independent,
and `interpreter` and `smoothing` run a program with its draws replaced.
"""
