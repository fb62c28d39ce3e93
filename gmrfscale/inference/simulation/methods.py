"""The choice of a simulation method for a model. It never depends on the tile size."""

from dataclasses import dataclass

from gmrfscale.errors import InputError, check_choice, check_count, check_number
from gmrfscale.inference.simulation.cholesky import Cholesky
from gmrfscale.inference.simulation.gum import Simplex
from gmrfscale.inference.simulation.harmonics import Harmonics
from gmrfscale.inference.simulation.sampler import Canvas, Sampler
from gmrfscale.inference.simulation.sweeps import Sweeps
from gmrfscale.inference.simulation.transform import Transform, mirror_axes, periodic_axes
from gmrfscale.models.autopoisson import AutoPoisson
from gmrfscale.models.base import Model
from gmrfscale.models.field import GaussianModel
from gmrfscale.models.gaussian import Matern
from gmrfscale.models.labels import GUM, Potts
from gmrfscale.tiled.chains import MAX_SWEEPS

DEFAULT_SWEEPS = 200
_GAUSSIAN_METHODS = ("cholesky", "dct", "fft", "spectral")
_CHOLESKY_PIXELS = 1 << 18
_SMOOTHNESS = (0.05, 100.0)


@dataclass(frozen=True)
class SimulationMethod:
    """The options of `simulate`. None leaves a choice to the model and the shape."""

    method: str | None
    smoothness: float | None
    sweeps: int | None


def choose(model: Model, canvas: Canvas, options: SimulationMethod) -> tuple[str, Sampler]:
    """Return the name of the method and its sampler, or refuse options that do not apply."""
    name = type(model).__name__
    if isinstance(model, Potts | AutoPoisson):
        method = "gibbs" if isinstance(model, Potts) else "metropolis"
        if options.smoothness is not None or options.method not in (None, method):
            raise InputError(
                f"{name} is drawn by {method} sweeps. Leave out method and smoothness."
            )
        sweeps = DEFAULT_SWEEPS if options.sweeps is None else options.sweeps
        return method, Sweeps(model, canvas, check_count("sweeps", sweeps, most=MAX_SWEEPS))
    if options.sweeps is not None:
        raise InputError(f"{name} is drawn directly, with no sweeps. Leave them out.")
    check_choice("method", options.method, (None, *_GAUSSIAN_METHODS))
    if isinstance(model, GUM):
        method, fields = _gaussian(model.field, canvas, options, stationary=True)
        return method, Simplex(model, canvas, fields)
    if not isinstance(model, GaussianModel):
        raise InputError(
            f"A {name} model cannot be drawn without data. Use sample with a raster, or choose "
            "another model."
        )
    return _gaussian(model, canvas, options, stationary=False)


def _gaussian(
    model: GaussianModel, canvas: Canvas, options: SimulationMethod, *, stationary: bool
) -> tuple[str, Sampler]:
    method = options.method or (None if options.smoothness is None else "spectral")
    if method not in (None, "spectral") and options.smoothness is not None:
        raise InputError(f'smoothness needs method="spectral", not "{method}". Leave one out.')
    if not canvas.geometry.uniform:
        if method not in (None, "cholesky"):
            raise InputError(
                f'method="{method}" and smoothness need equal cells, and this grid\'s differ on '
                "the ground. Leave them out, or give the model in pixels."
            )
        method = "cholesky"
    for name in [method] if method else _preferences(model, canvas, stationary):
        if name == "spectral":
            return name, _harmonics(model, canvas, options.smoothness)
        if name == "cholesky":
            return name, Cholesky(model, canvas)
        if axes := (mirror_axes if name == "dct" else periodic_axes)(model, canvas):
            return name, Transform(model, canvas, *axes)
    if method == "dct":
        raise InputError(
            'method="dct" needs a model that is its own mirror image: an angle that is a multiple '
            'of 90, or a 3 x 3 stencil with equal corners. Use "cholesky" or "fft".'
        )
    raise InputError(
        'method="fft" needs correlations that die out, and this model\'s reach too far beyond the '
        'grid. Use "dct", "cholesky" or "spectral".'
    )


def _preferences(model: GaussianModel, canvas: Canvas, stationary: bool) -> list[str]:
    """The default is the first of these that can draw the model."""
    if stationary:
        return ["fft", "spectral"] if isinstance(model, Matern) else ["fft", "dct", "cholesky"]
    if canvas.pixels > _CHOLESKY_PIXELS:
        return ["dct", "fft", "cholesky"]
    # Cosines give the thin plate reflecting edges, which are not quite its own.
    return ["cholesky"] if model.flat_degree > 0 else ["dct", "cholesky"]


def _harmonics(model: GaussianModel, canvas: Canvas, smoothness: float | None) -> Harmonics:
    if not isinstance(model, Matern):
        raise InputError(
            f"The spectral method and smoothness are for Matern, not {type(model).__name__}. "
            "Leave them out."
        )
    smoothness = check_number("smoothness", model.order - 1 if smoothness is None else smoothness)
    low, high = _SMOOTHNESS
    if not low <= smoothness <= high:
        raise InputError(f"smoothness must be from {low:g} to {high:g}, not {smoothness:g}.")
    return Harmonics(model, canvas, smoothness)
