from ._version import __version__
from .errors import ConvergenceWarning, GmrfError, GmrfWarning, InputError
from .io.open import open_raster
from .io.save import save
from .models.autopoisson import AutoPoisson
from .models.base import load_model
from .models.edges import GemanMcClure
from .models.gaussian import Matern, TwoScale
from .models.intrinsic import Intrinsic
from .models.labels import GUM, Potts
from .models.spacetime import SpaceTime
from .models.stations import StationModel
from .models.stencil import Stencil
from .observations.given import Averages, Constraint, Points
from .operations.exceedance import exceedance
from .operations.fill import fill
from .operations.fit import fit
from .operations.grid import grid
from .operations.predict import predict
from .operations.regions import regions
from .operations.regularize import regularize
from .operations.sample import sample
from .operations.segment import segment
from .operations.simulate import simulate
from .operations.validate import validate
from .operations.zonal import zonal

__all__ = [  # noqa: RUF022  (the order of the manual)
    "open_raster",
    "save",
    "fill",
    "fit",
    "validate",
    "sample",
    "exceedance",
    "zonal",
    "grid",
    "predict",
    "segment",
    "regularize",
    "regions",
    "simulate",
    "Matern",
    "TwoScale",
    "SpaceTime",
    "StationModel",
    "Intrinsic",
    "Stencil",
    "GemanMcClure",
    "Potts",
    "GUM",
    "AutoPoisson",
    "load_model",
    "Points",
    "Averages",
    "Constraint",
    "GmrfError",
    "InputError",
    "GmrfWarning",
    "ConvergenceWarning",
    "__version__",
]
