"""The vector updates that are fused with Lx = B_h⁻¹A_h x, while that is still in the CPU's cache.

| mode     | update                                                    | returns           |
|----------|-----------------------------------------------------------|-------------------|
| SCALE    | out = s·Lx                                                |                   |
| WEIGHT   | out = s·weight·Lx                                         |                   |
| SHIFT    | out = weight·x + s·Lx                                     |                   |
| RELAX    | y = weight·(other − s·Lx) − x;  out = x + t·y             | Σy², Σ(weight·other)² |
| CORRECT  | other += t·(x − s·weight·Lx);  out += t·other             | Σout²             |
| LEAP     | other −= t·s·weight·Lx;  out += t·other                   | Σout²             |
"""

from typing import NamedTuple

from ...jit.native import In, Kernel, Out, Real
from ...jit.tracing import Value, Variable, vector_span

MODES = SCALE, WEIGHT, SHIFT, RELAX, CORRECT, LEAP = range(6)
MOVES_OTHER = (CORRECT, LEAP)


class Fields(NamedTuple):
    x: In
    weight: In
    other: In
    out: Out
    moved: Out  # `other` again if the mode writes to it, and otherwise any writable array


class Update:
    """In a traced function: one of the updates, vector by vector, with its two sums."""

    def __init__(self, mode: int, t: Value, fields: Fields) -> None:
        self._mode, self._t, self._fields = mode, t, fields
        self._sums = Variable(fields.x.zero()), Variable(fields.x.zero())

    def apply(self, scaled: Value, at: Value, count: Value | None) -> None:
        """Update the vector of nodes from `at` on, given s·Lx there."""
        mode, t, fields, (first, second) = self._mode, self._t, self._fields, self._sums
        # The compiler drops the loads that the mode does not use.
        x, weight, other, out = (field.get(at, count) for field in fields[:4])
        if mode == RELAX:
            target = (weight * other).rounded()
            residual = (target - x) - weight * scaled
            first.value += residual * residual
            second.value += target * target
            out = x + t * residual
        elif mode in MOVES_OTHER:
            velocity = other + t * (x - weight * scaled if mode == CORRECT else -weight * scaled)
            fields.moved.put(at, velocity, count)
            out += t * velocity
            first.value += out * out
        else:
            out = {SCALE: scaled, WEIGHT: weight * scaled, SHIFT: scaled + weight * x}[mode]
        fields.out.put(at, out, count)

    def sums(self) -> tuple[Value, ...]:
        return tuple(lanes.value.total() for lanes in self._sums)


@Kernel
def update(s: Real, t: Real, image: In, fields: Fields, *, mode: int) -> tuple[Value, ...]:
    """The update of a whole array, from an `image` Lx that is already computed."""
    updating = Update(mode, t, fields)
    for i, count in vector_span(0, fields.out.size, image.width):
        updating.apply(s * image.get(i, count), i, count)
    return updating.sums()


@Kernel
def advance(field: Out, velocity: Out, kick: Real, change: In, step: Real) -> Value:
    """velocity += kick·change;  field += step·velocity. Returns Σfield²."""
    squares = Variable(field.zero())
    for i, count in vector_span(0, field.size, field.width):
        moved = velocity.get(i, count) + kick * change.get(i, count)
        value = field.get(i, count) + step * moved
        velocity.put(i, moved, count)
        field.put(i, value, count)
        squares.value += value * value
    return squares.value.total()


@Kernel
def multiply(first: In, second: In, out: Out) -> None:
    for i, count in vector_span(0, out.size, out.width):
        out.put(i, first.get(i, count) * second.get(i, count), count)
