"""Further controls for one series: a season, a trend, a break or an older past."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc

from surrokit.core.matrices import natural_spline, standardize
from surrokit.core.runtime.cautions import caution, issue, threshold
from surrokit.core.types import Floats
from surrokit.panels.panel import LongTable

_CYCLES, _HARMONICS, _OLDER, _MOST_ROUNDS = (2, 4, 7, 12, 24, 52), 6, (1, 3, 12), 6
_FINER = 4  # than the Fourier frequencies, in the search for a cycle


def find_controls(long: LongTable, lags: int) -> Floats:
    """Controls for each period that predict the outcome beyond doubt, and move the treatments'
    immediate effect. The surest is taken first, and the others are then judged beside it."""
    x, d, y = (standardize(long.values[field]) for field in ("covariates", "treatments", "after"))
    row, count, limit = np.hstack([x, d, y]), len(y), threshold("predictable-treatment")
    own, ones, found = row[:, x.shape[1] :], np.ones((count, 1)), x[:, :0]
    known = np.hstack([ones, x, *(_lag(row, k + 1) for k in range(lags))])[lags:]
    past = np.hstack([_lag(own, lags + k + 1) for k in range(_OLDER[-1])])
    older = [past[:, : most * own.shape[1]] for most in _OLDER]
    names: list[str] = []
    for _ in range(_MOST_ROUNDS * (4 * (known.shape[1] + d.shape[1]) < count)):
        basis = orthonormal(np.hstack([known, found[lags:]]))
        doses, outcome = (v[lags:] - basis @ (basis.T @ v[lags:]) for v in (d, y))
        if (axes := orthonormal(doses)).shape[1] < d.shape[1] or np.abs(outcome).max() < 1e-6:
            break
        left, best = outcome - axes @ (axes.T @ outcome), (np.inf, "", found)
        blocks = [("an older past", block, 1) for block in older]
        for name, block, tries in [*blocks, *_calendar(left, axes, count)]:
            if 4 * (basis.shape[1] + block.shape[1]) > count:
                continue
            extra = block[lags:]
            shared = basis.T @ extra
            new = _whitening(extra.T @ extra - shared.T @ shared, count)
            on_doses, on_left = new.T @ (extra.T @ axes), new.T @ (extra.T @ left)
            inner = np.linalg.pinv(np.eye(new.shape[1]) - on_doses @ on_doses.T, 1e-9, True)
            gain = (on_left.T @ inner @ on_left).item()
            free = len(left) - basis.shape[1] - len(inner)
            noise = max(((left**2).sum() - gain) / free, 1e-12)
            p = tries * fdtrc(max(len(inner), 1), free, gain / max(len(inner), 1) / noise)
            move = np.abs(on_doses.T @ inner @ on_left).max() / np.sqrt(noise)
            rank = len(inner) * np.log(count) - gain / noise  # Schwarz's criterion
            if p < limit["control"] and move > limit["move"] and rank < best[0]:
                best = rank, name, block
        if not best[1]:
            break
        found, names = np.hstack([found, best[2]]), [*names, best[1]]
    if names:
        issue(caution("predictable-treatment", "found", names=" and ".join(dict.fromkeys(names))))
    return found


def _lag(values: Floats, by: int) -> Floats:
    return np.vstack([0 * values[:by], values[:-by]])


def _calendar(left: Floats, doses: Floats, count: int) -> Iterator[tuple[str, Floats, int]]:
    """Functions of the date, each with its name and the number of its kind that were looked at."""
    t: Floats = np.arange(count, dtype=float)
    yield "a trend", standardize(t[:, None]), 1
    yield "a trend", standardize(natural_spline(t, np.linspace(0, 1, 6).tolist())), 1
    for series, tries in ((left, count), (doses, 1)):
        sums, sizes = (series.cumsum(axis=0) ** 2).sum(axis=1)[:-1], np.arange(1, len(series))
        end = count - len(series) + (sums / sizes / sizes[::-1]).argmax()
        yield "a break", 1.0 * (t > end)[:, None], tries
        power = (np.abs(np.fft.rfft(series, _FINER * count, axis=0)) ** 2).sum(axis=1)
        name, waves, _ = _season(t, _FINER * count / (_FINER + power[_FINER:].argmax()), 1)
        # Their products with the date make up for a cycle's length being a little off.
        yield name, np.hstack([waves, waves * standardize(t[:, None])]), tries
    for cycle in _CYCLES:
        yield _season(t, cycle, min(cycle // 2, _HARMONICS))


def _season(t: Floats, cycle: float, harmonics: int) -> tuple[str, Floats, int]:
    once = t[: int(cycle)] if cycle % 1 == 0 else t
    angles = np.outer(2 * np.pi * once / cycle, np.arange(1, harmonics + 1))
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    waves = waves[:, np.ptp(waves, axis=0) > 1e-6]
    return f"a season of {cycle:.3g} periods", waves.take(np.arange(len(t)) % len(once), 0), 1


def orthonormal(x: Floats) -> Floats:
    """Orthonormal columns that span those of x, which are of about unit size or rounding."""
    return x @ _whitening(x.T @ x, len(x))


def _whitening(products: Floats, count: int) -> Floats:
    spectrum, axes = np.linalg.eigh(products)
    return axes[:, spectrum > 1e-9 * count] / np.sqrt(spectrum[spectrum > 1e-9 * count])
