"""What subsystems add to the Schur complement of the rows that they share.

With K a subsystem's KKT matrix and D its ports, the entries of the shared rows on its variables,
that is D K⁻¹ Dᵀ. The variables' block of K⁻¹ is the covariance of the closed loop that the Riccati
recursion gives, when each free variable gets noise of the variance 1/D. So one forward recursion of
that covariance replaces a sweep for each stage of each port.
"""

from dmpc._jit.kernel import Pointer, helper, kernel, merged, short_loops
from dmpc._jit.simd import WIDTH, advance, fill, magnitude, where
from dmpc._types import Array, Index
from dmpc.linalg.riccati import (
    CARRIED,
    COEFFICIENTS,
    COLUMNS,
    FACTORS,
    FREE,
    PORTS,
    ROWS,
    STATES,
    dot,
    factor_size,
    get,
    put,
    skip,
)

_FADED = 1e-150  # covariances below it are dropped, before they become slow denormal numbers


@helper
def scratch_size(n: int, c: int, k: int, ports: int, steps: int) -> int:
    """The packs of scratch that `add_subsystems` needs."""
    length, r = ports * steps, c + k
    return length * (length + 1) // 2 + 2 * k * length + (n + r + k + ports + 1) * r + 2 * k * k


@kernel
def add_subsystems(
    tiles: Index,
    pairs: Index,
    coefficients: Array,
    pitch: int,
    steps: int,
    factors: Array,
    scratch: Array,
    blocks: Array,
) -> None:
    """Add every tile's terms to `blocks`, which has steps × steps numbers for a pair of rows.

    For each tile with ports, `pairs` holds whether the next tile's pairs differ, and then for each
    pair of its ports a ≥ b and each lane the number of the block, or −1.
    """
    short_loops()
    at, fresh = 0, True
    for index in range(len(tiles) // COLUMNS):
        tile = advance(tiles, index * COLUMNS)
        ports = tile[PORTS]
        if ports:
            length = ports * steps
            sums = advance(scratch, 0)  # a lower triangle, by stage and port
            for i in range(length * (length + 1) // 2 if fresh else 0):
                put(sums, i, fill(0.0))
            own, stored = advance(coefficients, tile[COEFFICIENTS]), advance(factors, tile[FACTORS])
            _covariances(tile, own, pitch, stored, steps, sums)
            fresh = pairs[at] != 0
            if fresh:
                _scatter(sums, advance(pairs, at + 1), ports, steps, blocks)
            at += 1 + ports * (ports + 1) // 2 * WIDTH


@merged
def _covariances(
    tile: Pointer, coefficients: Pointer, pitch: int, factors: Pointer, steps: int, sums: Pointer
) -> None:
    """Add the covariance of the ports' values over the horizon to `sums`."""
    n, c, k, rows, ports = tile[STATES], tile[FREE], tile[CARRIED], tile[ROWS], tile[PORTS]
    r, d, length = c + k, n + c + k, ports * steps
    history = skip(sums, length * (length + 1) // 2)  # of ξ with the ports so far
    next_history = skip(history, k * length)
    response = skip(next_history, k * length)  # of s to [noise; ξ before], then that of the ports
    weighted = skip(response, (d + ports) * r)
    state, next_state = skip(weighted, r), skip(weighted, r + k * k)  # the covariance of ξ
    D = skip(coefficients, (n + rows) * d)
    for i in range(k * k):
        put(state, i, fill(0.0))
    for i in range(k):
        for j in range(r):
            put(response, (n + c + i) * r + j, fill(1.0 if j == c + i else 0.0))

    for t in range(steps):
        F, U = advance(coefficients, t * pitch), skip(factors, t * factor_size(n, c, k, rows))
        for j in range(r):
            column = skip(response, j)
            for i in range(c - 1, -1, -1):
                later, gains = skip(column, (n + i + 1) * r), skip(U, i * r + i + 1)
                feedback = dot(fill(0.0), later, r, gains, r - i - 1)
                put(column, (n + i) * r, (1.0 if i == j else 0.0) - feedback)
            for i in range(n):
                put(column, i * r, dot(fill(0.0), skip(column, n * r), r, skip(F, i * d + n), r))
            for i in range(ports):
                put(column, (d + i) * r, dot(fill(0.0), column, r, skip(D, i * d), d))

        done = t * ports
        for i in range(k + ports):  # first ξ, then the ports
            line = skip(response, (i if i < k else d + i - k) * r)
            for j in range(c):
                put(weighted, j, get(line, j) * get(U, j * r + j))
            for j in range(k):
                put(weighted, c + j, dot(fill(0.0), skip(state, j * k), 1, skip(line, c), k))
            if i < k:
                target = skip(next_history, i * length)
                for j in range(k):
                    put(
                        next_state, i * k + j, dot(fill(0.0), skip(response, j * r), 1, weighted, r)
                    )
            else:
                target = skip(sums, (done + i - k) * (done + i - k + 1) // 2)
            _propagate(target, i >= k, skip(line, c), history, k, length, done)
            for j in range(ports if i < k else i - k + 1):
                start = fill(0.0) if i < k else get(target, done + j)
                put(target, done + j, dot(start, skip(response, (d + j) * r), 1, weighted, r))
        history, next_history, state, next_state = next_history, history, next_state, state


@merged
def _propagate(
    target: Pointer, add: bool, gains: Pointer, history: Pointer, k: int, length: int, count: int
) -> None:
    """target[:count] = gains · history[:, :count], or += if `add`."""
    for i in range(k):
        gain, line = get(gains, i), skip(history, i * length)
        if add or i:
            for j in range(count):
                put(target, j, get(target, j) + gain * get(line, j))
        else:
            for j in range(count):
                value = gain * get(line, j)
                put(target, j, where(magnitude(value) < _FADED, 0.0, value))


@merged
def _scatter(sums: Pointer, pairs: Pointer, ports: int, steps: int, blocks: Array) -> None:
    """Add each lane's sums to its blocks. A row's block with itself gets its lower triangle."""
    for a in range(ports):
        for b in range(ports):
            pair = skip(pairs, max(a, b) * (max(a, b) + 1) // 2 + min(a, b))
            down, across = (steps, 1) if a >= b else (1, steps)
            for lane in range(WIDTH):
                block = advance(blocks, pair[lane] * steps * steps)
                for t in range(steps if pair[lane] >= 0 else 0):
                    line = advance(skip(sums, (t * ports + a) * (t * ports + a + 1) // 2 + b), lane)
                    for earlier in range(t + (b <= a)):
                        block[t * down + earlier * across] += line[earlier * ports * WIDTH]
