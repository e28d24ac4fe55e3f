"""What a check reports."""

from typing import NamedTuple

from hinfgp_jax.process.caveats import Doubt


class Finding(NamedTuple):
    sentence: str
    doubt: Doubt | None = None
    """Set if the finding voids certificates."""
