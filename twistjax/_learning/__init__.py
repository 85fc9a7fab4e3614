"""How a twist is learnt: families, regression, tempering and the backward pass."""
