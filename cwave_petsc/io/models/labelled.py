"""xarray's DataArray and Dataset, which may themselves be lazy."""

import functools
from typing import Any

from ...problem.boxes import Box
from .stored import Request, Stored
from .variables import Variable, from_variables


def _read_part(array: Any, box: Box) -> Any:
    return array[box].values


def open_labelled(request: Request, data: Any) -> Stored:
    arrays = dict(getattr(data, "data_vars", None) or {data.name or "speed": data})
    coordinates = {str(name): one for name, one in data.coords.items()}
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
