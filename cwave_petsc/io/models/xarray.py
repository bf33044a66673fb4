"""xarray's DataArray and Dataset, which may themselves be lazy. They are no files, so the
table of formats does not list them."""

import functools
from typing import Any

import numpy as np

from ...problem.boxes import Box
from ...problem.fields import unpacked
from .stored import Format, Request, Stored
from .variables import Variable, from_variables


def _read_part(array: Any, box: Box) -> np.ndarray:
    return unpacked(array[box].values, array.attrs)


def _open(data: Any, request: Request) -> Stored:
    arrays = dict(getattr(data, "data_vars", None) or {data.name or "speed": data})
    coordinates = {str(name): one for name, one in data.coords.items() if one.dtype.kind in "iuf"}
    variables = {
        str(name): Variable(
            one.shape,
            functools.partial(_read_part, one),
            tuple(map(str, one.dims)),
            one.attrs,
            {axis: str(dim) for axis, dim in enumerate(one.dims) if str(dim) in coordinates},
        )
        for name, one in (coordinates | arrays).items()
        if one.dtype.kind in "iuf"
    }
    return from_variables(request, variables, data.attrs, "xarray", is_loaded=True)


def format_for(data: object) -> Format:
    return Format(functools.partial(_open, data), options=("key",))
