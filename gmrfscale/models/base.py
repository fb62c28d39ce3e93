"""What every model shares: a versioned JSON form."""

import dataclasses
import json
import os
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from gmrfscale.errors import InputError

FORMAT_VERSION = 1
MAX_FILE_BYTES = 16 << 20

_MODULES = {
    "Matern": "gaussian",
    "TwoScale": "gaussian",
    "SpaceTime": "spacetime",
    "StationModel": "stations",
    "SliceCovariance": "slice_covariance",
    "Intrinsic": "intrinsic",
    "Stencil": "stencil",
    "GemanMcClure": "edges",
    "Classifier": "classifier",
    "Potts": "labels",
    "GUM": "labels",
    "AutoPoisson": "autopoisson",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PerPixel:
    """A parameter that is given as a raster: an array, or a path."""

    raster: Any

    @classmethod
    def of(cls, given: Any) -> "PerPixel | None":
        """Return the parameter, or None if it is no raster."""
        if isinstance(given, cls):
            return given
        named = isinstance(given, str) and Path(given).suffix[1:2].isalpha()
        raster = named or isinstance(given, os.PathLike) or getattr(given, "ndim", 0) > 1
        return cls(given) if raster else None

    @property
    def path(self) -> str | None:
        return os.fspath(self.raster) if isinstance(self.raster, str | os.PathLike) else None

    def __repr__(self) -> str:
        return repr(self.path) if self.path else "<raster>"


@dataclasses.dataclass(frozen=True)
class Model:
    """A frozen dataclass that is checked when it is made.

    A field whose metadata hold ``since``, the format version that brought it, is left out of the
    JSON form while it has its default, so that older programs read that form.
    """

    format_versions: ClassVar[tuple[int, ...]] = (FORMAT_VERSION,)

    def __init_subclass__(cls) -> None:
        # `dataclass` writes its own repr for every class that does not hold one.
        cls.__repr__ = cls.__dict__.get("__repr__", Model.__repr__)  # type: ignore[method-assign]

    def __repr__(self) -> str:
        """Show the main parameters, then the options that are set, to six digits."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.kw_only is True)
        shown = (
            f"{field.name}={_rounded(value)!r}"
            for field in fields
            for value in [getattr(self, field.name)]
            if field.repr and not (field.kw_only and _plain(value) == _plain(field.default))
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def format_version(self) -> int:
        """The oldest version of the JSON form that can hold this model."""
        return max(field.metadata.get("since", FORMAT_VERSION) for field in self._stored())

    def _stored(self) -> list[dataclasses.Field[Any]]:
        return [
            field
            for field in dataclasses.fields(self)
            if "since" not in field.metadata or _plain(getattr(self, field.name)) != field.default
        ]

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form as plain Python values."""
        fields = {f.name: _plain(getattr(self, f.name)) for f in self._stored()}
        return {"model": type(self).__name__, "format_version": self.format_version, **fields}

    def to_json(self) -> str:
        """Return the JSON form, which `load_model` and ``--model`` read."""
        return json.dumps(self.to_dict())


def _rounded(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _plain(value: Any) -> Any:
    if isinstance(value, PerPixel):
        if value.path is None:
            raise InputError("JSON cannot hold a model's raster. Save that, and give its path.")
        return value.path
    if isinstance(value, Model):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def load_model(source: str | os.PathLike[str] | dict[str, Any]) -> Model:
    """Rebuild a model from a JSON file, from JSON text or from its dictionary.

    Examples
    --------
    >>> load_model('{"model": "Matern", "range": 40}').range
    40.0
    """
    form = source if isinstance(source, dict) else _parse(source)
    fields = {key: value for key, value in form.items() if key != "provenance"}
    name, version = fields.pop("model", None), fields.pop("format_version", FORMAT_VERSION)
    if not isinstance(name, str) or name not in _MODULES:
        remedy = "" if version == FORMAT_VERSION else " Upgrade gmrfscale."
        raise InputError(f'"model" must be one of {", ".join(_MODULES)}, not {name!r}.{remedy}')
    kind = getattr(import_module(f"gmrfscale.models.{_MODULES[name]}"), name)
    if version not in kind.format_versions:
        raise InputError(
            f"The model has format version {version!r}, and this gmrfscale reads version "
            f"{' or '.join(map(str, kind.format_versions))}. Upgrade gmrfscale."
        )
    for key, value in fields.items():
        if isinstance(value, dict) and "model" in value:
            fields[key] = load_model(value)
    try:
        model = kind(**fields)
    except TypeError as error:
        known = ", ".join(field.name for field in dataclasses.fields(kind))
        raise InputError(f"The parameters of {name} are {known}: {error}.") from None
    if model.format_version != version and "format_version" in form:
        raise InputError(f"The {name} is not of format version {version}. Save it again.")
    return model


def as_model(given: object) -> Model:
    """Return a model that is given as itself, as a dictionary or as a file."""
    model = load_model(given) if isinstance(given, str | os.PathLike | dict) else given
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a model, such as Matern(range=20), or a JSON file, not {model!r:.80}."
        )
    return model


def _parse(source: str | os.PathLike[str]) -> dict[str, Any]:
    text: str | bytes
    if isinstance(source, str) and source.lstrip().startswith(("{", "[{", "[null")):
        text, name = source, "The model text"
    else:
        name = f"The model file {source}"
        try:
            with Path(source).open("rb") as file:
                text = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
    remedy = "Write one with `gmrfscale fit` or `model.to_json()`."
    if len(text) > MAX_FILE_BYTES:
        raise InputError(f"{name} is over the limit of {MAX_FILE_BYTES >> 20} MiB. {remedy}")
    try:
        form = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not JSON ({error}). {remedy}") from None
    if isinstance(form, list):
        raise InputError(
            f"{name} is a list, as for a stack with a model for each slice. Pass one item of it, "
            "such as json.loads(text)[0]."
        )
    if not isinstance(form, dict):
        raise InputError(f"{name} does not hold a JSON object. {remedy}")
    return form
