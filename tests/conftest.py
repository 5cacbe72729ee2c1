"""Hypothesis profiles. The default gives the same examples on every run.

For a long random search, run ``pytest --hypothesis-profile deep``.
"""

from hypothesis import HealthCheck, settings

# A first example may have to compile kernels, so no example is held to a time.
_UNTIMED = {"deadline": None, "suppress_health_check": [HealthCheck.too_slow]}

settings.register_profile("ci", max_examples=50, derandomize=True, database=None, **_UNTIMED)
settings.register_profile("deep", max_examples=2000, derandomize=False, print_blob=True, **_UNTIMED)
settings.load_profile("ci")
