"""Riccati sweeps that solve the KKT systems of many subsystems, eight at a time.

A tile holds eight subsystems of one shape, one in each lane of a pack. At a stage, a subsystem has
n states x and c free variables u, such as inputs and slacks. The next stage looks back at the
first k of [x; u], called ξ. With s = [x; u; ξ of the stage before], the system is that of

    minimise    Σ ½ [x; u]ᵀ diag(h) [x; u] − fᵀ[x; u] + ½ |C s − g_C|² / e
    subject to  x = F [u; ξ before] + g / π,

where C holds the subsystem's other rows and π is a state's own entry in its row of the dynamics.

An interior point spreads h and e over twenty orders of magnitude, and the textbook recursion
P ← AᵀPA − … would lose them by subtraction. So the Hessians are kept as Uᵀ D U and only added to,
by Gentleman's square-root-free Givens rotations.

Stages lie in memory in reverse order, which makes s contiguous.
"""

from dmpc._jit.kernel import Pointer, helper, kernel, short_loops
from dmpc._jit.simd import WIDTH, Pack, advance, fill, load, minimum, store, transpose, where
from dmpc._types import Array, Index

# The columns of the table of tiles: the shape, with the number of ports (rows shared with other
# subsystems), and then where the tile's offsets, coefficients and factors begin.
STATES, FREE, CARRIED, ROWS, PORTS, OFFSETS, COEFFICIENTS, FACTORS, COLUMNS = range(9)

_EMPTY = 1e-100  # a diagonal entry of D that nothing has been added to
_RIGID = 1e30  # an entry of h from which a state counts as fixed


@helper
def factor_size(n: int, c: int, k: int, rows: int) -> int:
    """The packs that a stage stores: c lines of U with 1/D on the diagonal, P[:n], and 1/e."""
    return c * (c + k) + n * k + rows


@helper
def scratch_size(n: int, c: int, k: int, rows: int, stride: int) -> int:
    """The packs of scratch that a sweep needs."""
    return (stride + 1) * (2 * n + c + rows) + 2 * (c + k) * (c + k + 1) + n + rows


@helper
def get(packs: Pointer, index: int) -> Pack:
    return load(packs, index * WIDTH)


@helper
def put(packs: Pointer, index: int, value: Pack) -> None:
    store(packs, index * WIDTH, value)


@helper
def skip(packs: Pointer, count: int) -> Pointer:
    return advance(packs, count * WIDTH)


@helper
def dot(start: Pack, a: Pointer, step: int, b: Pointer, count: int) -> Pack:
    """start + Σ a[j · step] · b[j]."""
    for j in range(count):
        start += get(a, j * step) * get(b, j)
    return start


@helper
def _subtract(target: Pointer, scale: Pack, source: Pointer, count: int) -> None:
    for j in range(count):
        put(target, j, get(target, j) - scale * get(source, j))


@helper
def _to_lanes(lanes: Pointer, vector: Array, offsets: Pointer, lines: int, stride: int) -> None:
    """lanes[stride − 1 − t, line] = vector[offsets[line] + t]."""
    for line in range(lines):
        for t in range(0, stride, WIDTH):
            last = skip(lanes, (stride - 1 - t) * lines + line)
            transpose(last, -lines * WIDTH, advance(vector, t), skip(offsets, line))


@helper
def _from_lanes(vector: Array, offsets: Pointer, lanes: Pointer, lines: int, stride: int) -> None:
    for line in range(lines):
        for t in range(0, stride, WIDTH):
            last = skip(lanes, (stride - 1 - t) * lines + line)
            transpose(advance(vector, t), skip(offsets, line), last, -lines * WIDTH)


@helper
def _add_term(factor: Pointer, size: int, first: int, weight: Pack, a: Pointer) -> None:
    """Uᵀ D U += weight · a aᵀ, where a is zero before `first`. D lies on the diagonal of U."""
    for i in range(first, size):
        line, entry = skip(factor, i * size), get(a, i)
        before = get(line, i)
        after = before + weight * entry * entry
        put(line, i, after)
        if i + 1 < size:
            inverse = 1.0 / after
            keep, mix = before * inverse, weight * entry * inverse
            weight = weight * keep
            for j in range(i + 1, size):
                old, term = get(line, j), get(a, j)
                put(a, j, term - entry * old)
                put(line, j, keep * old + mix * term)


@kernel
def factorise(
    first: int,
    stop: int,
    tiles: Index,
    offsets: Index,
    coefficients: Array,
    pitch: int,
    steps: int,
    stride: int,
    factors: Array,
    scratch: Array,
    stiffest: float,
    diagonal: Array,
) -> None:
    """The backward recursion for diagonal = [h; e]. The weights 1/e are cut at `stiffest`.

    A tile's coefficients are the lines [1/π F] and C, on s. The next stage's F is `pitch` further.
    """
    short_loops()
    for index in range(first, stop):
        tile = advance(tiles, index * COLUMNS)
        n, c, k, rows = tile[STATES], tile[FREE], tile[CARRIED], tile[ROWS]
        r, d, where_from = c + k, n + c + k, advance(offsets, tile[OFFSETS])
        h = advance(scratch, 0)
        e = skip(h, stride * (n + c))
        reduced = skip(e, stride * rows)  # the Hessian in [u; ξ before]
        future, a = skip(reduced, r * r), skip(reduced, r * r + k * k)  # the cost-to-go in ξ
        _to_lanes(h, diagonal, where_from, n + c, stride)
        _to_lanes(e, diagonal, skip(where_from, 2 * n + c), rows, stride)
        C = advance(coefficients, tile[COEFFICIENTS] + n * d * WIDTH)
        for i in range(r * r):
            put(reduced, i, fill(_EMPTY if i % (r + 1) == 0 else 0.0))

        for t in range(steps - 1, -1, -1):
            F = advance(coefficients, tile[COEFFICIENTS] + t * pitch + n * WIDTH)
            weights = skip(h, (stride - 1 - t) * (n + c))
            U = advance(factors, tile[FACTORS] + t * factor_size(n, c, k, rows) * WIDTH)
            P, W = skip(U, c * r), skip(U, c * r + n * k)
            for i in range(k):
                for j in range(i, k):
                    put(future, i * k + j, get(reduced, (c + i) * r + c + j))
            for i in range(n):
                for j in range(i, k):
                    put(a, j, fill(1.0 if j == i else 0.0))
                weight = get(weights, i)
                _add_term(future, k, i, where(weight > _RIGID, stiffest, weight), a)
            _expand(P, future, n, k)

            for i in range(r):
                put(reduced, i * r + i, get(weights, n + i) if i < c else fill(_EMPTY))
                for j in range(i + 1, r):
                    put(reduced, i * r + j, fill(0.0))
            for i in range(k):  # line i of the cost-to-go's U, with x = F [u; ξ before]
                line = skip(future, i * k)
                for j in range(r):
                    if i < n:
                        own = get(F, i * d + j)
                        value = dot(own, skip(F, (i + 1) * d + j), d, skip(line, i + 1), n - i - 1)
                    else:
                        value = fill(1.0 if n + j == i else 0.0)
                    put(a, j, value + get(line, n + j) if i < n + j < k else value)
                _add_term(reduced, r, 0, get(line, i), a)
            for i in range(rows):
                line = skip(C, i * d)
                for j in range(r):
                    put(a, j, dot(get(line, n + j), skip(F, j), d, line, n))
                put(W, i, minimum(1.0 / get(e, (stride - 1 - t) * rows + i), stiffest))
                _add_term(reduced, r, 0, get(W, i), a)
            for i in range(c):
                put(U, i * r + i, 1.0 / get(reduced, i * r + i))
                for j in range(i + 1, r):
                    put(U, i * r + j, get(reduced, i * r + j))


@helper
def _expand(P: Pointer, factor: Pointer, n: int, k: int) -> None:
    """P = the first n lines of Uᵀ D U."""
    for i in range(n):
        for j in range(k):
            low, high = min(i, j), max(i, j)
            value = get(factor, low * k + low)
            if low < high:
                value = value * get(factor, low * k + high)
            for m in range(low):
                value += get(factor, m * k + m) * get(factor, m * k + i) * get(factor, m * k + j)
            put(P, i * k + j, value)


@kernel
def solve(
    first: int,
    stop: int,
    tiles: Index,
    offsets: Index,
    coefficients: Array,
    pitch: int,
    steps: int,
    stride: int,
    factors: Array,
    scratch: Array,
    right: Array,
    out: Array,
) -> None:
    """Solve for right = [f; g]. `out` may be `right`; its shared rows are left as they are."""
    short_loops()
    for index in range(first, stop):
        tile = advance(tiles, index * COLUMNS)
        n, c, k, rows = tile[STATES], tile[FREE], tile[CARRIED], tile[ROWS]
        where_from, z = advance(offsets, tile[OFFSETS]), advance(scratch, 0)
        y = skip(z, (stride + 1) * (n + c))
        _to_lanes(z, right, where_from, n + c, stride)
        _to_lanes(y, right, skip(where_from, n + c), n + rows, stride)
        for i in range((stride - steps) * (n + c)):
            put(z, i, fill(0.0))
        for i in range((stride - steps) * (n + rows)):
            put(y, i, fill(0.0))

        own, stored = advance(coefficients, tile[COEFFICIENTS]), advance(factors, tile[FACTORS])
        # The smallest shapes get copies of the sweeps with unrolled loops.
        if n == 1 and c == 1 and k == 1 and rows == 0:
            _sweeps(own, pitch, stored, z, y, steps, stride, 1, 1, 1, 0)
        elif n == 2 and c == 1 and k == 2:
            _sweeps(own, pitch, stored, z, y, steps, stride, 2, 1, 2, rows)
        else:
            _sweeps(own, pitch, stored, z, y, steps, stride, n, c, k, rows)

        _from_lanes(out, where_from, z, n + c, stride)
        _from_lanes(out, skip(where_from, n + c), y, n + rows, stride)


@helper
def _sweeps(
    coefficients: Pointer,
    pitch: int,
    factors: Pointer,
    z: Pointer,
    y: Pointer,
    steps: int,
    stride: int,
    n: int,
    c: int,
    k: int,
    rows: int,
) -> None:
    """Turn f in z into the variables, and g in y into the multipliers."""
    r, d, size = c + k, n + c + k, factor_size(n, c, k, rows)
    C, gradient = skip(coefficients, n * d), skip(y, stride * (n + rows))

    # Backward: the linear term of the cost-to-go, and the feedforward term of u.
    for i in range(k):
        put(z, stride * (n + c) + i, fill(0.0))
    for t in range(steps - 1, -1, -1):
        s, g = skip(z, (stride - 1 - t) * (n + c)), skip(y, (stride - 1 - t) * (n + rows))
        F, U = advance(coefficients, t * pitch), skip(factors, t * size)
        P, W = skip(U, c * r), skip(U, c * r + n * k)
        for i in range(n):
            put(g, i, get(g, i) * get(F, i * d + i))
            _subtract(s, get(g, i), skip(P, i * k), k)
        for i in range(rows):
            force = get(W, i) * dot(0.0 - get(g, n + i), skip(C, i * d), 1, g, n)
            put(g, n + i, force)
            _subtract(s, force, skip(C, i * d), d)
        for j in range(n, d):
            put(s, j, dot(get(s, j), skip(F, j), d, s, n))
        for i in range(c):
            value = get(s, n + i)
            _subtract(skip(s, n + i + 1), value, skip(U, i * r + i + 1), r - i - 1)
            put(s, n + i, value * get(U, i * r + i))

    # Forward: u by feedback, x by the dynamics, and the multipliers from stationarity in x.
    for i in range(k):
        put(z, stride * (n + c) + i, fill(0.0))
    for t in range(steps):
        s, g = skip(z, (stride - 1 - t) * (n + c)), skip(y, (stride - 1 - t) * (n + rows))
        F, U = advance(coefficients, t * pitch), skip(factors, t * size)
        P, W = skip(U, c * r), skip(U, c * r + n * k)
        for i in range(c - 1, -1, -1):
            feedback = dot(fill(0.0), skip(U, i * r + i + 1), 1, skip(s, n + i + 1), r - i - 1)
            put(s, n + i, get(s, n + i) - feedback)
        for i in range(n):
            put(gradient, i, get(s, i))
            put(s, i, dot(fill(0.0), skip(F, i * d + n), 1, skip(s, n), r))
        for i in range(rows):
            force = get(W, i) * dot(fill(0.0), skip(C, i * d), 1, s, d)
            put(g, n + i, get(g, n + i) + force)
            _subtract(gradient, force, skip(C, i * d), n)
        for i in range(n):
            put(gradient, i, get(gradient, i) - dot(fill(0.0), skip(P, i * k), 1, s, k))
        for i in range(n):
            put(s, i, get(s, i) + get(g, i))
            put(g, i, get(gradient, i) * get(F, i * d + i))
