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

from .compiler import In, Out, inlined, kernel
from .lanes import WIDTH, Lanes, load, splat, store, total

SCALE, WEIGHT, SHIFT, RELAX, CORRECT, LEAP = range(6)
MOVES_OTHER = (CORRECT, LEAP)
Fields = tuple[In, In, In, Out]  # x, weight, other, out
Sums = tuple[Lanes, Lanes]


@inlined
def update_lanes(
    mode: int, scaled: Lanes, t: float, fields: Fields, i: int, count: int, sums: Sums
) -> Sums:
    """Update `count` nodes from i on, given s·Lx there, and add to the sums."""
    (x, weight, other, out), (first, second), value = fields, sums, scaled
    if mode == WEIGHT:
        value = load(weight, i, count) * scaled
    elif mode == SHIFT:
        value += load(weight, i, count) * load(x, i, count)
    elif mode == RELAX:
        factor, iterate = load(weight, i, count), load(x, i, count)
        target = factor * load(other, i, count)
        residual = (target - iterate) - factor * scaled
        first += residual * residual
        second += target * target
        value = iterate + t * residual
    elif mode >= CORRECT:
        guess = load(x, i, count) if mode == CORRECT else splat(0.0)
        velocity = load(other, i, count) + t * (guess - load(weight, i, count) * scaled)
        store(other, i, count, velocity)
        value = load(out, i, count) + t * velocity
        first += value * value
    store(out, i, count, value)
    return first, second


@kernel
def update(
    mode: int, s: float, t: float, image: In, x: In, weight: In, other: In, out: Out
) -> tuple[float, float]:
    """The update of a whole array, from an Lx that is already computed."""
    fields, sums = (x, weight, other, out), (splat(0.0), splat(0.0))
    for i in range(0, out.size, WIDTH):
        left = out.size - i
        sums = update_lanes(mode, s * load(image, i, left), t, fields, i, left, sums)
    return total(sums[0]), total(sums[1])


@kernel
def advance(field: Out, velocity: Out, kick: float, change: In, step: float) -> float:
    """velocity += kick·change;  field += step·velocity. Returns Σfield²."""
    squares = splat(0.0)
    for i in range(0, field.size, WIDTH):
        left = field.size - i
        moved = load(velocity, i, left) + kick * load(change, i, left)
        value = load(field, i, left) + step * moved
        store(velocity, i, left, moved)
        store(field, i, left, value)
        squares += value * value
    return total(squares)
