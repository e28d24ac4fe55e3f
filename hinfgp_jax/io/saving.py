"""Models on disk, in a format that later releases keep reading."""

from os import PathLike

from hinfgp_jax._core.validation import is_traced, require_float64
from hinfgp_jax.io.atomic import replacing
from hinfgp_jax.io.saved import archive, nodes
from hinfgp_jax.process.gp import GP
from hinfgp_jax.process.matrix import GPMatrix


def save(path: str | PathLike[str], gp: GP | GPMatrix) -> None:
    """Write a prior or a posterior. If that fails, a file already at `path` stays as it was.

    The file holds numbers and no code, so a GP with a kernel of your own is refused.
    """
    require_float64()
    if not isinstance(gp, GP | GPMatrix):
        hint = "; take its .posterior" if hasattr(gp, "posterior") else ""
        raise ValueError(f"gp must be a GP or a GPMatrix, got {type(gp).__name__}{hint}")
    if is_traced(gp):
        raise ValueError("save needs a concrete GP, so it cannot run under jit, grad or vmap")
    try:
        members = archive.pack(nodes.describe(gp))
        nodes.build(archive.unpack(members))  # never write what could not be read
    except ValueError as error:
        raise ValueError(f"cannot save this GP: {error}") from None
    with replacing(path) as file:
        archive.write_zip(file, members)


def load(path: str | PathLike[str]) -> GP | GPMatrix:
    """Read what `save` wrote, in this release or an earlier one. It runs no code from the file."""
    require_float64()
    with open(path, "rb") as file:
        try:
            return nodes.build(archive.unpack(archive.read_zip(file)))
        except archive.Unsupported as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # zip, JSON and npy parsers raise all sorts on damaged input
            raise ValueError(f"{path}: damaged, or not a saved model ({error})") from error
