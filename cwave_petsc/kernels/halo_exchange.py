"""The halo exchange: MPI's persistent requests, started and awaited from compiled code."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiler import inlined


class HaloExchange(NamedTuple):
    """Addresses: of two of MPI's functions, of an array of requests, and of room for statuses."""

    number: int
    start_all: int
    wait_all: int
    requests: int
    stride: int  # in bytes, from the requests for one level to those for the other
    statuses: int


@intrinsic
def _call(typer: Any, function: Any, count: Any, addresses: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        places = [builder.extract_value(arguments[2], k) for k in range(len(addresses))]
        prototype = ir.FunctionType(int32, [int32, *[pointer] * len(places)])
        values = [
            builder.trunc(arguments[1], int32),
            *(builder.inttoptr(p, pointer) for p in places),
        ]
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), values)

    return types.int32(types.int64, types.int64, addresses), emit


@inlined
def exchange_halos(halo_exchange: HaloExchange, parity: int) -> int:
    """Returns MPI's error code."""
    if not halo_exchange.number:
        return 0
    requests = halo_exchange.requests + parity * halo_exchange.stride
    code = _call(halo_exchange.start_all, halo_exchange.number, (requests,))  # type: ignore[call-arg]
    return code or _call(
        halo_exchange.wait_all, halo_exchange.number, (requests, halo_exchange.statuses)
    )  # type: ignore[call-arg]
