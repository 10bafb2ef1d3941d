"""The filters, for `assimilate(..., filter=ETKF(inflation=1.05))`. Their arguments are public."""

import lazy_loader

# The names are listed in __init__.pyi and imported on first use, so that commands and workers start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
