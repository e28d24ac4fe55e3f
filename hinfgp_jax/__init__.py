"""H-infinity Gaussian processes: from measured data to a controller with a certified risk.

The public names are listed in `__init__.pyi`. They load on first use, so that `hinfgp --help`
does not wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
