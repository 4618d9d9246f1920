"""Checks on arguments, and the package's warning."""

import difflib
import inspect
import numbers
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# What netCDF and GDAL store for "no data". Codes such as -9999 or 1e20 could be real values.
_FILL_VALUES = (9.969209968386869e36, float(np.finfo("f4").max), float(np.finfo("f8").max))
_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


class SourceWarning(UserWarning):
    """Something that a reader of the result should know. Fits keep these in `warnings`.

    Parameters
    ----------
    *args : str
        The message, which names the doubt and what to do about it.

    Examples
    --------
    To stop at the first doubt, turn these warnings into errors:

    >>> import pm_source as ps
    >>> import warnings
    >>> rod = ps.Domain.interval(0, 1, size=0.25)
    >>> with warnings.catch_warnings(action="error", category=ps.SourceWarning):
    ...     try:
    ...         ps.EllipticPDE(rod, lambda x: 1 + 99 * (x > 0.4))
    ...     except ps.SourceWarning as doubt:
    ...         print(str(doubt)[:28])
    The diffusivity jumps inside
    """


@contextmanager
def keeping_warnings() -> Iterator[list[str]]:
    """A list that gathers what `warn` says in this block, whatever the user's filters."""
    notes: list[str] = []
    token = _kept.set(notes)
    try:
        yield notes
    finally:
        _kept.reset(token)


def kind_of(note: str) -> str:
    """The same for warnings that differ only in their figures."""
    return "".join(filter(str.isalpha, note))[:50]


def require_filled(labels: Array, name: str, fix: str) -> None:
    blank = labels == "" if labels.dtype.kind == "U" else np.isnan(labels)
    if blank.any():
        raise ValueError(f"{name} is blank at index {listing(np.flatnonzero(blank))}. {fix}")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package we are."""
    if (notes := _kept.get()) is not None:
        if message in notes:
            return
        notes.append(message)
    level, frame = 1, inspect.currentframe()
    while (
        frame and frame.f_back and frame.f_code.co_filename.startswith(str(Path(__file__).parent))
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SourceWarning, stacklevel=level)


def is_number(value: object) -> TypeGuard[float]:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = None if np.ma.is_masked(value) else value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite(value: object, name: str) -> float:
    if not is_number(value) or not abs(value) < 1e300 or np.isnan(as_floats(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(value: object, name: str) -> float:
    if not is_number(value) or not 0 < value < 1e300 or np.isnan(as_floats(value)):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def whole(value: object, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(value: object, name: str = "prob") -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def as_seed(seed: object) -> int:
    """The seed given, or a fresh one that can be recorded."""
    return int(np.random.default_rng().integers(2**31)) if seed is None else whole(seed, "seed", 0)


def as_floats(values: object) -> Array:
    """A float copy, with NaN for whatever is masked, at any depth, or is a file's fill value."""
    array = np.asarray(_unmasked(values) if _holds_masks(values) else values)
    if array.dtype.kind == "c":
        raise TypeError("they are complex")
    array = array.astype(float)
    # Written so that a NaN does not hide a fill value.
    if not -1e36 < array.min(initial=0) <= array.max(initial=0) < 1e36:
        for fill in _FILL_VALUES:  # text files round them
            array[np.abs(np.abs(array) / fill - 1) < 1e-5] = np.nan
    return array


def _holds_masks(values: object) -> bool:
    level = [values]
    for _ in range(8):
        kinds = set(map(type, level))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        level = list(chain.from_iterable(v for v in level if isinstance(v, (list, tuple))))
    return False


def _unmasked(values: object) -> object:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    return [_unmasked(part) for part in values] if isinstance(values, list | tuple) else values


def as_array(values: object, name: str) -> Array:
    """A finite float copy of `values`."""
    try:
        array = as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None
    if not np.isfinite(array).all():
        bad = np.unique(np.nonzero(~np.isfinite(np.atleast_1d(array)))[0])
        raise ValueError(
            f"{name} holds NaN or infinite values, at index {listing(bad)}. Correct or remove "
            "them. Masked entries, and a file's fill values, count as NaN."
        )
    return array


def as_points(points: object, dim: int | None, name: str = "points") -> Array:
    """An `(n, d)` array. A flat one is `n` points on a line, or one point in 2D or 3D."""
    array = as_array(points, name)
    shape = array.shape
    if array.ndim < 2 and dim in (None, 1):
        array = array.reshape(-1, 1)
    elif array.shape == (dim,):
        array = array[None]
    if array.ndim != 2 or array.shape[1] not in ((1, 2, 3) if dim is None else (dim,)):
        raise ValueError(f"{name} must have shape (n, {dim or 'd'}), one row a point, not {shape}.")
    return array


def place(point: Array) -> str:
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"


def listing(items: Iterable[object], most: int = 8) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = f"Use one of: {listing(names, 30)}." if names else "There are none to choose from."
    return ValueError(f"Unknown {kind} {name!r}.{hint} {choices}")


def identifier(text: str) -> str:
    """A user's name as part of a variable's. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_]", "_", text)
    return plain if plain == text else f"{plain}_{zlib.crc32(text.encode()):08x}"
