"""Terms of a covariance, on named columns, that add and multiply.

A term acts ``on`` ``"space"``, ``"time"``, ``"height"`` or a covariate, by its name or its position. A parameter that
is given is fixed, and the rest are fitted.

Examples:
    >>> from sphere_dk import kernels as k
    >>> k.Matern("space", smoothness=1.5) + k.Matern("space") * k.Group("time")
    Matern('space', smoothness=1.5) + Matern('space') * Group('time')
"""

from sphere_dk.kernels.base import Kernel
from sphere_dk.kernels.library import Group, Linear, Matern, Periodic
from sphere_dk.kernels.terms import Factor, Term

__all__ = ["Factor", "Group", "Kernel", "Linear", "Matern", "Periodic", "Term"]
