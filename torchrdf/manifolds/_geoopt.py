"""geoopt, imported without the warnings that its use of TorchScript raises."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    import geoopt

__all__ = ["geoopt"]
