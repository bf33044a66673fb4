"""What is done with Lx = B_h⁻¹A_h x while it is still in the cache.

| mode     | update                                                    | returns           |
|----------|-----------------------------------------------------------|-------------------|
| SCALE    | out = s·Lx                                                |                   |
| WEIGHT   | out = s·weight·Lx                                         |                   |
| SHIFT    | out = weight·x + s·Lx                                     |                   |
| RELAX    | y = weight·(other − s·Lx) − x;  out = x + t·y             | Σy², Σ(weight·other)² |
| LEAP     | other += t·(x − s·weight·Lx);  out += t·other             | Σout²             |
"""

from .compiler import In, Out, inlined, kernel
from .lanes import WIDTH, load, prefetch, splat, store, total

SCALE, WEIGHT, SHIFT, RELAX, LEAP = range(5)


@inlined
def update_row(
    mode: int, s: float, t: float, image: In, image_at: int,
    x: In, weight: In, other: In, out: Out, at: int, length: int, ahead: int,
) -> tuple[float, float]:  # fmt: skip
    """Update `length` nodes from `at` on; their Lx starts at image[image_at]."""
    first = second = splat(0.0)
    for offset in range(0, length, WIDTH):
        i, left = at + offset, length - offset
        value = s * load(image, image_at + offset, left)
        if mode == WEIGHT:
            value = load(weight, i, left) * value
        elif mode == SHIFT:
            value += load(weight, i, left) * load(x, i, left)
        elif mode == RELAX:
            factor, iterate = load(weight, i, left), load(x, i, left)
            target = factor * load(other, i, left)
            residual = (target - iterate) - factor * value
            first += residual * residual
            second += target * target
            value = iterate + t * residual
        elif mode == LEAP:
            velocity = load(other, i, left) + t * (load(x, i, left) - load(weight, i, left) * value)
            store(other, i, left, velocity)
            value = load(out, i, left) + t * velocity
            first += value * value
        store(out, i, left, value)
        prefetch(x, i + ahead)
    return total(first), total(second)


@kernel
def update(
    mode: int, s: float, t: float, image: In, x: In, weight: In, other: In, out: Out
) -> tuple[float, float]:
    """The update of a whole array, from an Lx that is already computed."""
    return update_row(mode, s, t, image, 0, x, weight, other, out, 0, out.size, 0)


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
