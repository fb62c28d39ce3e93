"""The one table of which options combine.

A trait is the name of an option that is given, or one of those that `traits` derives. Whatever
is not listed here combines.
"""

import math

from gmrfscale.errors import InputError
from gmrfscale.models.edges import GemanMcClure
from gmrfscale.models.gaussian import Matern, TwoScale
from gmrfscale.models.intrinsic import Intrinsic
from gmrfscale.models.likelihoods import LIKELIHOODS
from gmrfscale.models.spacetime import SpaceTime
from gmrfscale.models.stations import StationModel
from gmrfscale.observations.given import Averages, Constraint, Points
from gmrfscale.operations.options import LEAVE_ONE_OUT, Options

_CHAINS = 'Choose method="gibbs" or "block-gibbs"'
_POINT_OPTIONS = ("like", "resolution", "bounds", "x", "y", "crs", "interpolation", "time")
_JOINT = "a stack, with joint on, and with no model or option that is for one slice at a time"
_LEAVE = "Leave one of them out."

# With any of these, each slice is estimated on its own.
SLICE_BY_SLICE = (
    "single-slice model",
    "shared_model",
    "counts",
    "observations",
    "psf",
    "integrate",
    "gibbs",
    "criterion",
    "family",
    "points",
)

# With any of these the field is stationary, and a file's metadata switch nothing on.
PLAIN = ("counts", "edges", "integrate", "gibbs", "psf", "averages", "constraint")
_EXTENSIONS = ("local", "bounded", "angles", "robust")
NOT_FOR_ANGLES = ("local", "bounded", "robust", "log", "zonal", "halo tiles")

# A trait, the traits that it cannot be combined with, and what to say besides.
CONFLICTS = (
    *((each, ("joint",), "That is for one slice at a time.") for each in SLICE_BY_SLICE),
    ("counts", ("noise", "log", "psf", "criterion", "family", "method"), _LEAVE),
    ("counts", ("averages", "constraint"), "Counts can be given as pixels and as Points."),
    (
        "edges",
        ("counts", "trend", "covariates", "log", "observations", "psf", "integrate", "method"),
        _LEAVE,
    ),
    ("edges", ("points",), "Use a Gaussian model for points."),
    ("method", ("integrate",), _LEAVE),
    ("variance draws", ("variance",), _LEAVE),
    *(
        (each, PLAIN, "It takes the direct solver, on measured pixels or points.")
        for each in _EXTENSIONS
    ),
    ("model rasters", ("halo tiles", "integrate", "over time"), "Give numbers in their place."),
    ("angles", NOT_FOR_ANGLES, _LEAVE),
    ("halo tiles", ("bounded", "robust"), "That takes several solves. Leave method out."),
    ("quantiles", ("variance", "integrate", "edges"), _LEAVE),
    (
        "leave-one-out",
        ("bounded", "angles", "robust"),
        "Leave folds out, to hold out a tenth of the points at a time.",
    ),
    (
        "halo tiles",
        ("linear trend", "covariates", "observations", "psf"),
        "A tile sees only the pixels in its own window. Leave method out.",
    ),
    (
        "method",
        ("constraint",),
        "A sum over a region ties distant pixels together, which Gibbs sweeps cannot follow. "
        "Leave method out.",
    ),
    (
        "log",
        ("psf", "averages", "constraint"),
        "A blur, an average or a total of values is not one of their logarithms. Leave the log "
        "transform out.",
    ),
    (
        "integrated Intrinsic",
        ("points", "observations", "psf"),
        "Their likelihood needs a covariance. Use a Matern or TwoScale model.",
    ),
    (
        "points",
        ("psf", "reference"),
        "That option is for a raster.",
    ),
    (
        "points",
        ("pixel criterion", "intrinsic family"),
        "They are fitted by the likelihood of a matern, matern3 or two-scale model.",
    ),
    (
        "over time",
        ("counts", "integrate", "method", "observations", "shared_model", "criterion", "family"),
        "Stations over time have a Gaussian model of their own. Leave the option out.",
    ),
    ("over time", (*_EXTENSIONS, "validate"), "That is for one date at a time."),
    ("over time", ("slices alone",), "Grid each date's rows in a call of its own."),
    ("validate", ("edges", "averages"), "It scores Gaussian fields at pixels or points."),
    (
        "like",
        ("resolution", "bounds"),
        "Give either a template or a resolution and bounds, not both.",
    ),
)

# A trait, the traits of which it needs one, and what to say without any.
NEEDS = (
    (
        "times",
        ("stack", "over time"),
        f"times needs a joint model of the dates: stations with time, or {_JOINT}.",
    ),
    ("stations", ("time",), "stations needs time, the column of dates of the record."),
    (
        "station model",
        ("over time",),
        "A StationModel needs stations with time, their column of dates.",
    ),
    ("variance draws", ("stack",), f"size is for the variance of a joint model: {_JOINT}."),
    ("integrate", ("parameters",), "integrate needs a Matern, TwoScale or Intrinsic model."),
    ("halo tiles", ("fill",), 'method="halo" is for fill. Leave method out.'),
    ("halo", ("halo tiles",), 'halo needs method="halo". The default method is exact without one.'),
    ("exposure", ("poisson",), "exposure needs likelihood='poisson'."),
    ("trials", ("binomial",), "trials needs likelihood='binomial'."),
    (
        "psf",
        ("noise",),
        "Deblurring needs the noise: without it, even rounding is amplified without bound. Give "
        "its standard deviation, or 'fit'.",
    ),
    *(
        (name, ("points",), f"{name} is for a table of points, whose column value= names.")
        for name in (*_POINT_OPTIONS, "folds")
    ),
    *(
        (name, needed, f"{name} is for Markov chains, and this answer needs none. {_CHAINS}.")
        for name, needed in (("sweeps", ("gibbs", "edge draws")), ("chains", ("gibbs",)))
    ),
)

_NAMES = {
    "over time": "time",
    "slices alone": "joint=False",
    "edges": "a GemanMcClure model",
    "constraint": "a Constraint",
    "averages": "Averages",
    "criterion": "method",
    "variance draws": "size",
    "variance": "variance=False",
    "single-slice model": "a model of one slice",
    "pixel criterion": "this method",
    "intrinsic family": "an intrinsic family",
    "integrated Intrinsic": "integrate for an Intrinsic model",
    "points": "points or averages as the data",
    "halo tiles": "method='halo'",
    "gibbs": "a Gibbs method",
    "linear trend": "a linear trend",
    "bounded": "limits",
    "model rasters": "a sigma or range that is a raster",
    "angles": "period",
}


def over_time(options: Options) -> bool:
    """Return whether the data are stations with dates."""
    own = options.raster.time if isinstance(options.raster, Points) else None
    return options.time is not None or own is not None


def traits(verb: str, options: Options, *, points: bool) -> set[str]:
    """Return the traits of options whose model is loaded, and whose defaults are settled."""
    linear = [options.raster, *options.listed]
    derived = {
        verb: True,
        "points": points,
        "over time": over_time(options),
        "station model": isinstance(options.model, StationModel),
        "slices alone": options.joint is not None and not options.joint,
        "single-slice model": not isinstance(options.model, SpaceTime | None),
        "variance draws": verb == "fill" and options.size is not None,
        "integrated Intrinsic": options.integrate and isinstance(options.model, Intrinsic),
        "pixel criterion": options.criterion not in (None, "likelihood"),
        "intrinsic family": str(options.family).startswith("intrinsic"),
        "halo tiles" if options.method == "halo" else "gibbs": options.method is not None,
        "linear trend": (options.trend or getattr(options.model, "trend", None)) == "linear",
        "bounded": any(map(math.isfinite, options.limits or ())),
        "model rasters": bool(getattr(options.model, "rasters", None)),
        "angles": bool(options.period),
        LEAVE_ONE_OUT: options.folds == LEAVE_ONE_OUT,
        "counts": options.likelihood in LIKELIHOODS,
        str(options.likelihood): True,
        "edges": isinstance(options.model, GemanMcClure),
        "edge draws": isinstance(options.model, GemanMcClure) and options.size is not None,
        "parameters": isinstance(options.model, Matern | TwoScale | Intrinsic | None),
        "constraint": any(isinstance(each, Constraint) for each in linear),
        "averages": any(isinstance(each, Averages) for each in linear),
    }
    found = options.given | {name for name, present in derived.items() if present}
    if "over time" in found:
        return found - {"joint"}
    return (
        found
        if "slices alone" in found or not found.isdisjoint(SLICE_BY_SLICE)
        else found | {"stack"}
    )


def check_combination(verb: str, options: Options, *, points: bool) -> None:
    """Refuse options that do not combine. `points` says that they stand in for the raster."""
    present = traits(verb, options, points=points)
    names = _NAMES | {"counts": f"likelihood={options.likelihood!r}"}
    names["method"] = f"method={options.method!r}"
    for trait, others, remedy in CONFLICTS:
        if trait in present and (other := next((o for o in others if o in present), None)):
            pair = (names.get(each, each) for each in (other, trait))
            raise InputError("{} cannot be combined with {}. ".format(*pair) + remedy)
    for trait, needed, message in NEEDS:
        if trait in present and present.isdisjoint(needed):
            raise InputError(message)
