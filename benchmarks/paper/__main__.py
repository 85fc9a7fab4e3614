"""Reproduce the paper's tables and figures, and check its variance theory."""

from benchmarks import measure
from benchmarks.paper import linear, variance, volatility

STUDIES = {"linear": linear, "volatility": volatility, "variance": variance}

args = measure.arguments(__doc__, only={"nargs": "+", "choices": STUDIES, "default": STUDIES})
for name in args.only:
    STUDIES[name].main(args.quick)
