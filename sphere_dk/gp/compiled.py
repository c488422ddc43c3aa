"""The operation of :mod:`sphere_dk.gp.operation`, compiled for the CPU.

A matrix is stored as panels of eight columns, so that entry (p, i) is at ``((i // 8) * height + p) * 8 + i % 8``. One
routine reduces a panel by the rows of the upper Cholesky factor U: on the covariance's own panels that is the
factorisation, and on any other it is a solve. A block's rows of the table are stored likewise, with its columns as p.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from sphere_dk.gp.lanes import at_most, decay, entry, lanes, load, root, store
from sphere_dk.kernels.terms import FADED


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # no folder can hold the cache
        return njit(function, nogil=True, error_model="numpy")


# Without reference counts, which would cost more than these small functions do.
_plain: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_inlined = njit(forceinline=True, **_plain)
_called = njit(**_plain)


@_inlined
def _at(height: int, p: int, i: int) -> int:
    return ((i >> 3) * height + p) * 8 + (i & 7)


@_called
def _gather(table: Any, rows: Any, first: int, count: int, panels: Any) -> None:
    """Rows of a table as columns of panels; the last one pads."""
    width = table.shape[1]
    for i in range((count + 7) // 8 * 8):
        row = rows[first + min(i, count - 1)]
        for column in range(width):
            panels[_at(width, column, i)] = table[row, column]


@_inlined
def _inverse_metric(f: Any, i: int, g: Any, j: int) -> Any:
    """The entries of S⁻¹, and 1 / √|S|."""
    xx = load(f, i) + entry(g, j)
    yy = load(f, i + 8) + entry(g, j + 8)
    zz = load(f, i + 16) + entry(g, j + 16)
    xy = load(f, i + 24) + entry(g, j + 24)
    xz = load(f, i + 32) + entry(g, j + 32)
    yz = load(f, i + 40) + entry(g, j + 40)
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    s = 1.0 / (xx * a + xy * b + xz * c)
    return (
        a * s,
        (xx * zz - xz * xz) * s,
        (xx * yy - xy * xy) * s,
        b * s,
        c * s,
        (xy * xz - xx * yz) * s,
        root(s),
    )


@_inlined
def _turned(metric: Any, f: Any, i: int, g: Any, j: int) -> Any:
    """S⁻¹ d, and dᵀ S⁻¹ d."""
    xx, yy, zz, xy, xz, yz, _ = metric
    x, y, z = load(f, i) - entry(g, j), load(f, i + 8) - entry(g, j + 8), load(f, i + 16) - entry(g, j + 16)
    u, v, w = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    return u, v, w, u * x + v * y + w * z


@_inlined
def _factor(layout: Any, span: int, metric: Any, f: Any, i: int, g: Any, j: int) -> Any:
    """A factor's correlation as a multiplier and an exponent, for eight rows of ``f`` against one of ``g``."""
    start, order = layout[span, 1], layout[span, 3]
    squares, multiplier = lanes(0.0), lanes(1.0)
    if layout[span, 4]:
        squares, multiplier = _turned(metric, f, i + 8 * start, g, j + 8 * start)[3], metric[6]
        start += 3
    while start < layout[span, 2]:
        offset = load(f, i + 8 * start) - entry(g, j + 8 * start)
        squares += offset * offset
        start += 1
    r = at_most(squares * 0.5 if order == 3 else root(squares), FADED)
    if order == 1:
        multiplier *= 1.0 + r
    elif order == 2:
        multiplier *= 1.0 + r * (1.0 + r * (1 / 3))
    return multiplier, r


@_inlined
def _is_local(layout: Any) -> bool:
    """Whether any factor has a metric that varies in space."""
    local = False
    for span in range(len(layout)):
        local |= layout[span, 4] > 0
    return local


@_called
def _fill(layout: Any, f: Any, i: int, g: Any, width: int, count: int, panel: Any, at: int) -> None:
    """A panel of the covariance: eight rows of ``f``, against the first ``count`` of ``g``."""
    local = _is_local(layout)
    zero = lanes(0.0)
    for p in range(count):
        j = _at(width, 0, p)
        metric = _inverse_metric(f, i, g, j) if local else (zero, zero, zero, zero, zero, zero, zero)
        total, product, exponent = zero, lanes(1.0), zero
        for span in range(len(layout)):
            multiplier, r = _factor(layout, span, metric, f, i, g, j)
            product *= multiplier
            exponent += r
            if layout[span, 5]:
                loading = 8 * layout[span, 0]
                total += product * load(f, i + loading) * entry(g, j + loading) * decay(exponent)
                product, exponent = lanes(1.0), zero
        store(panel, at + 8 * p, total)


@_inlined
def _products(panel: Any, at: int, other: Any, of: int, start: int, stop: int) -> Any:
    """Sums over the rows from ``start`` to ``stop`` of a panel, times each of four columns of another."""
    a = b = c = d = lanes(0.0)
    for p in range(8 * start, 8 * stop, 8):
        row = load(panel, at + p)
        a += row * entry(other, of + p)
        b += row * entry(other, of + p + 1)
        c += row * entry(other, of + p + 2)
        d += row * entry(other, of + p + 3)
    return a, b, c, d


@_called
def _reduce(u: Any, height: int, pivots: Any, panel: Any, at: int, start: int, stop: int, own: int) -> None:
    """U⁻ᵀ times a panel that is 0 above ``start``, in place. From the row ``own`` on, it is that panel of U itself."""
    for j in range(start, stop, 4):
        column = _at(height, 0, j)
        sums = _products(panel, at, u, column, start, j)
        for r in range(4):
            if j + r < stop:
                row = load(panel, at + 8 * (j + r)) - sums[r]
                for p in range(j, j + r):
                    row -= load(panel, at + 8 * p) * entry(u, column + 8 * p + r)
                if j >= own:
                    store(panel, at + 8 * (j + r), row)
                    pivots[j + r] = 1 / np.sqrt(entry(u, column + 8 * (j + r) + r))
                store(panel, at + 8 * (j + r), row * entry(pivots, j + r))


@_called
def _factorise(data: Any, rows: Any, count: int, work: Any) -> None:
    """U and the inverses of its diagonal for some rows, and their values times U⁻ᵀ."""
    layout, table, noise, values = data
    height, f, u, pivots, white = work
    width = table.shape[1]
    _gather(table, rows, 0, count, f)
    for i in range(0, count, 8):
        stop = min(i + 8, count)
        _fill(layout, f, i * width, f, width, stop, u, i * height)
        for p in range(i, stop):
            u[_at(height, p, p)] += noise[rows[p]]
        _reduce(u, height, pivots, u, i * height, 0, stop, i)
    for p in range(count):
        for column in range(values.shape[1]):
            white[_at(height, p, column)] = values[rows[p], column]
    for column in range(0, values.shape[1], 8):
        _reduce(u, height, pivots, white, column * height, 0, count, count)


@njit
def _workspace(data: Any, size: int) -> Any:
    height = (size + 7) // 8 * 8
    f, white = np.zeros(height * data[1].shape[1]), np.zeros(height * (data[3].shape[1] + 8))
    return height, f, np.zeros(height * height), np.zeros(height), white


@_called
def _listed(given: Any, own: Any, start: int, stop: int, rows: Any) -> int:
    """A block's given rows without their padding, and then some of its own. Returns how many are given."""
    count = 0
    for row in given:
        if row >= 0:
            rows[count] = row
            count += 1
    for at in range(start, stop):
        rows[count + at - start] = own[at]
    return count


@_compiled
def covariance(layout: Any, a: Any, b: Any) -> Any:
    """``(m, n)``: between the rows of ``b`` and those of ``a``."""
    width, rows = a.shape[1], np.arange(max(len(a), len(b)))
    f, eight, panel = np.zeros((len(b) + 8) * width), np.zeros(8 * width), np.zeros(8 * len(b))
    results = np.empty((len(b), len(a) + 8))
    _gather(b, rows, 0, len(b), f)
    for first in range(0, len(a), 8):
        _gather(a, rows, first, min(len(a) - first, 8), eight)
        _fill(layout, eight, 0, f, width, len(b), panel, 0)
        for p in range(len(b)):
            store(results, p * results.shape[1] + first, load(panel, 8 * p))
    return results[:, : len(a)]


@_compiled
def bumps(points: Any, knots: Any, reaches: Any, heights: Any) -> Any:
    """``(fields, n)``: the sums of bumps (1 − d² / reach²)⁴ whose ``heights`` are ``(fields, knots)``."""
    count, rows = len(knots), np.arange(len(points))
    eight, panel, columns = np.zeros(24), np.zeros(8 * count), np.zeros((len(heights) + 8) * count)
    results, inverses = np.empty((len(heights) + 4, len(points) + 8)), 1 / reaches**2
    _gather(heights, np.arange(len(heights)), 0, len(heights), columns)
    for first in range(0, len(points), 8):
        _gather(points, rows, first, min(len(points) - first, 8), eight)
        for p in range(count):
            x = load(eight, 0) - entry(knots, 3 * p)
            y, z = load(eight, 8) - entry(knots, 3 * p + 1), load(eight, 16) - entry(knots, 3 * p + 2)
            bump = 1.0 - at_most((x * x + y * y + z * z) * entry(inverses, p), 1.0)
            bump *= bump
            store(panel, 8 * p, bump * bump)
        for field in range(0, len(heights), 4):
            sums = _products(panel, 0, columns, _at(count, 0, field), 0, count)
            for r in range(4):
                store(results, (field + r) * results.shape[1] + first, sums[r])
    return results[: len(heights), : len(points)]


@_compiled
def predicted(data: Any, given: Any, own: Any, ends: Any, targets: Any) -> Any:
    """The conditional means at the rows ``own`` of ``targets``, and the variances that are explained."""
    layout, table, _, values = data
    width, columns = table.shape[1], values.shape[1]
    work = _workspace(data, given.shape[1])
    height, f, u, pivots, white = work
    rows, eight, cross = np.zeros(height, np.int64), np.zeros(8 * width), np.zeros(8 * height)
    results = np.empty((columns + 5, len(own) + 8))
    for block in range(len(given)):
        count = _listed(given[block], own, 0, 0, rows)
        _factorise(data, rows, count, work)
        for first in range(ends[block], ends[block + 1], 8):
            _gather(targets, own, first, min(ends[block + 1] - first, 8), eight)
            _fill(layout, eight, 0, f, width, count, cross, 0)
            _reduce(u, height, pivots, cross, 0, 0, count, count)
            explained = lanes(0.0)
            for p in range(count):
                explained += load(cross, 8 * p) * load(cross, 8 * p)
            store(results, first, explained)
            for column in range(0, columns, 4):
                sums = _products(cross, 0, white, _at(height, 0, column), 0, count)
                for r in range(4):
                    store(results, (1 + column + r) * results.shape[1] + first, sums[r])
    return results[: 1 + columns, : len(own)]


@_compiled
def whitened(data: Any, given: Any, own: Any, ends: Any, inverses: Any, places: Any) -> Any:
    """Each own row's standardised innovations, and then the inverse of their standard deviation.

    Unless ``inverses`` is empty, it gets from each block's entry of ``places`` on a matrix ``(t + 2c, k + t)`` in
    panels: the own rows of U⁻ᵀ, then K⁻¹ times the values, and the same for the given rows alone.
    """
    columns = data[3].shape[1]
    work = _workspace(data, given.shape[1] + np.diff(ends).max())
    height, _, u, pivots, white = work
    rows, panel = np.zeros(height, np.int64), np.zeros(8 * height)
    results = np.empty((len(own), columns + 1))
    for block in range(len(given)):
        size = ends[block + 1] - ends[block]
        known = _listed(given[block], own, ends[block], ends[block + 1], rows)
        count = known + size
        _factorise(data, rows, count, work)
        for p in range(known, count):
            results[ends[block] + p - known, columns] = pivots[p]
            for column in range(columns):
                results[ends[block] + p - known, column] = white[_at(height, p, column)]
        for i in range(0, count if len(inverses) else 0, 8):
            for p in range(8 * count):
                panel[p] = 0
            for p in range(i, min(i + 8, count)):
                panel[8 * p + p - i] = 1
            _reduce(u, height, pivots, panel, 0, i, count, count)
            at = places[block] + i * (size + 2 * columns)
            for p in range(size):
                store(inverses, at + 8 * p, load(panel, 8 * (known + p)))
            for column in range(0, columns, 4):
                before = _products(panel, 0, white, _at(height, 0, column), i, known)
                after = _products(panel, 0, white, _at(height, 0, column), known, count)
                for r in range(min(columns - column, 4)):
                    store(inverses, at + 8 * (size + column + r), before[r] + after[r])
                    store(inverses, at + 8 * (size + columns + column + r), before[r])
    return results


@_compiled
def left_out(given: Any, ends: Any, inverses: Any, places: Any, columns: int) -> Any:
    """From the ``inverses``: each own row's errors given all the others of its block, and then their variance."""
    results = np.empty((ends[-1], columns + 1))
    for block in range(len(given)):
        size, known = ends[block + 1] - ends[block], (given[block] >= 0).sum()
        for i in range(size):
            at = places[block] + _at(size + 2 * columns, 0, known + i)
            precision = 0.0
            for p in range(size):
                precision += inverses[at + 8 * p] ** 2
            results[ends[block] + i, columns] = 1 / precision
            for column in range(columns):
                results[ends[block] + i, column] = inverses[at + 8 * (size + column)] / precision
    return results


@_inlined
def _pull(pulls: Any, i: int, mine: Any, column: int, theirs: Any, own: Any) -> None:
    """Add to the gradients in one column, of eight rows and of the row that they are paired with."""
    store(pulls, i + 8 * column, load(pulls, i + 8 * column) + theirs)
    store(mine, 8 * column, load(mine, 8 * column) + own)


@_called
def _carry(layout: Any, f: Any, i: int, j: int, weight: Any, pulls: Any, mine: Any, slopes: Any) -> None:
    """The gradient of ``weight`` times the covariance of eight rows with one."""
    local = _is_local(layout)
    zero = lanes(0.0)
    metric = _inverse_metric(f, i, f, j) if local else (zero, zero, zero, zero, zero, zero, zero)
    xx = yy = zz = xy = xz = yz = scaled = zero
    product, exponent, first = load(weight, 0), zero, 0
    for span in range(len(layout)):
        multiplier, r = _factor(layout, span, metric, f, i, f, j)
        product *= multiplier
        exponent += r
        order = layout[span, 3]  # the derivative of the correlation in r, over r and over the correlation
        above = 1.0 + r if order == 2 else lanes(1.0)
        below = r + 1e-100 if order == 0 else 1.0 + r if order == 1 else 3.0 + r * (3.0 + r)
        store(slopes, 8 * span, lanes(1.0) if order == 3 else above / below)
        if not layout[span, 5]:
            continue
        loading = layout[span, 0]
        product *= decay(exponent)
        a, b = load(f, i + 8 * loading), entry(f, j + 8 * loading)
        _pull(pulls, i, mine, loading, product * b, product * a)
        product *= a * b
        for factor in range(first, span + 1):
            start = layout[factor, 1]
            slope = product * load(slopes, 8 * factor)
            if layout[factor, 4]:
                u, v, w, _ = _turned(metric, f, i + 8 * start, f, j + 8 * start)
                x, y, z = slope * u, slope * v, slope * w
                _pull(pulls, i, mine, start, 0.0 - x, x)
                _pull(pulls, i, mine, start + 1, 0.0 - y, y)
                _pull(pulls, i, mine, start + 2, 0.0 - z, z)
                xx, yy, zz, xy, xz, yz = (
                    xx + x * u,
                    yy + y * v,
                    zz + z * w,
                    xy + x * v,
                    xz + x * w,
                    yz + y * w,
                )
                scaled += product
                start += 3
            while start < layout[factor, 2]:
                x = slope * (load(f, i + 8 * start) - entry(f, j + 8 * start))
                _pull(pulls, i, mine, start, 0.0 - x, x)
                start += 1
        product, exponent, first = load(weight, 0), zero, span + 1
    if local:
        outer = xx, yy, zz, xy, xz, yz
        for column in range(6):
            x = (outer[column] - scaled * metric[column]) * (0.5 if column < 3 else 1.0)
            _pull(pulls, i, mine, column, x, x)


@_compiled
def gradient(
    data: Any, given: Any, own: Any, ends: Any, inverses: Any, places: Any, mix: Any, each: float
) -> Any:
    """In the table and then the noise, of the blocks' tr(mix · ZᵀZ) + each · log |K| for their innovations Z.

    Its gradient in a block's K is each · BBᵀ − α mix αᵀ + α₀ mix α₀ᵀ, with B, α and α₀ from the ``inverses``.
    """
    layout, table, _, values = data
    width, columns = table.shape[1], values.shape[1]
    height = (given.shape[1] + np.diff(ends).max() + 7) // 8 * 8
    rows, f, pulls = np.zeros(height, np.int64), np.zeros(height * width), np.zeros(height * width)
    mixed, weights = np.zeros(8 * (height + 2 * columns)), np.zeros(8 * height)
    mine, slopes, weight = np.zeros(8 * width), np.zeros(8 * len(layout)), np.zeros(8)
    results = np.zeros((len(table), width + 1))
    for block in range(len(given)):
        size = ends[block + 1] - ends[block]
        known = _listed(given[block], own, ends[block], ends[block + 1], rows)
        count, rank = known + size, size + 2 * columns
        _gather(table, rows, 0, count, f)
        for first in range(0, count, 8):
            at = places[block] + first * rank
            for p in range(size):
                store(mixed, 8 * p, load(inverses, at + 8 * p) * (2 * each))
            for p in range(2 * columns):
                row = lanes(0.0)
                for column in range(columns):
                    of = at + 8 * (size + p // columns * columns + column)
                    row += load(inverses, of) * mix[block, p % columns, column]
                store(mixed, 8 * (size + p), row * (-2.0 if p < columns else 2.0))
            for i in range(first, count, 8):
                for j in range(0, 8, 4):
                    sums = _products(inverses, places[block] + i * rank, mixed, j, max(i - known, 0), rank)
                    for r in range(4):  # a pair off the diagonal panel stands for its mirror image too
                        store(weights, (j + r) * height + i, sums[r] * (0.5 if i == first else 1.0))
            for j in range(first, min(first + 8, count)):
                results[rows[j], width] += weights[(j - first) * height + j]
                for i in range(first, count, 8):
                    store(weight, 0, load(weights, (j - first) * height + i))
                    _carry(layout, f, i * width, _at(width, 0, j), weight, pulls, mine, slopes)
                for column in range(8 * width):
                    results[rows[j], column >> 3] += mine[column]
                    mine[column] = 0
        for i in range((count + 7) // 8 * 8):
            for column in range(width):
                results[rows[min(i, count - 1)], column] += pulls[_at(width, column, i)]
                pulls[_at(width, column, i)] = 0
    return results
