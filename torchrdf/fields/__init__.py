"""The vector fields of the paper. Any other callable `field(x, *args)` works too."""

from ._gradient import Gradient
from ._kohn_sham import KohnSham
from ._log_det import LogDet
from ._oja import Oja
from ._trace_ratio import TraceRatio

__all__ = ["Gradient", "KohnSham", "LogDet", "Oja", "TraceRatio"]
