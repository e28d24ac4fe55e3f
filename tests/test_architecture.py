from pathlib import Path

import hinfgp_jax as hgp


def test_every_public_name_loads_and_is_documented():
    docs = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    for name in hgp.__all__:
        assert getattr(hgp, name).__doc__, name
        assert name in docs, name
