"""The terms that a perfectly matched layer (PML) adds to a compact scheme's right-hand side."""

from .compiler import In, Out, Table, Triple, inlined, kernel
from .lanes import WIDTH, Lanes, load, splat, store


@inlined
def _convolve(memory: Out, at: int, left: int, decay: Lanes, gain: Lanes, signal: Lanes) -> Lanes:
    """One trapezoidal step of y′ + (d + α)y = −d·signal."""
    value = load(memory, at, left) + gain * signal
    store(memory, at, left, decay * value + gain * signal)
    return value


@inlined
def _coefficient(table: Table, row: int, node: int, left: int, varies: bool) -> Lanes:
    return load(table, row * table.shape[1] + node, left) if varies else splat(table[row, node])


@kernel
def add_pml_terms(
    shape: Triple, axis: int, table: Table, factor: float, memory: Out,
    u: In, u_at: int, u_strides: Triple,
    weighted: bool, weight: In, out: Out, out_at: int, out_strides: Triple,
) -> None:  # fmt: skip
    """out += factor·(δψ + ζ) on a box, where ψ = χ∗δu and ζ = χ∗(δδu + δψ) along `axis`.

    The table has a decay and a gain for each of three places: half a node before, half a node
    after, and the node. Each node has its own three memory variables, so none is shared.
    """
    size, step = shape[0] * shape[1] * shape[2], u_strides[axis]
    for k in range(shape[0]):
        for j in range(shape[1]):
            for i in range(0, shape[2], WIDTH):
                left, node, varies = shape[2] - i, (k, j, i)[axis], axis == 2
                at = (k * shape[1] + j) * shape[2] + i
                source = u_at + k * u_strides[0] + j * u_strides[1] + i
                here = load(u, source, left)
                before = here - load(u, source - step, left)
                after = load(u, source + step, left) - here

                decay = _coefficient(table, 0, node, left, varies)
                gain = _coefficient(table, 1, node, left, varies)
                psi_before = _convolve(memory, at, left, decay, gain, before)
                decay = _coefficient(table, 2, node, left, varies)
                gain = _coefficient(table, 3, node, left, varies)
                term = _convolve(memory, size + at, left, decay, gain, after) - psi_before
                decay = _coefficient(table, 4, node, left, varies)
                gain = _coefficient(table, 5, node, left, varies)
                term += _convolve(memory, 2 * size + at, left, decay, gain, after - before + term)

                target = out_at + k * out_strides[0] + j * out_strides[1] + i
                if weighted:
                    term = term * load(weight, target, left)
                store(out, target, left, load(out, target, left) + factor * term)
