"""State-space models inside NumPyro models. This needs the `numpyro` extra.

Write `import twistjax.numpyro`: `import twistjax` alone does not load it.
"""

try:
    import numpyro as _  # noqa: F401
except ImportError:
    raise ImportError("twistjax.numpyro needs NumPyro: install twistjax[numpyro].") from None

from twistjax.numpyro._kernel import ParticleNUTS, ParticleNUTSState
from twistjax.numpyro._site import observe

__all__ = ["ParticleNUTS", "ParticleNUTSState", "observe"]

ParticleNUTS.__module__ = ParticleNUTSState.__module__ = __name__  # for pickles
