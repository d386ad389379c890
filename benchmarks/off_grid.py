"""`solve_off_grid` in float32, beside a local search from the truth, ESPRIT and root-MUSIC.

Each maker gives an atom, a grid, the true locations and y.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import field
import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator, default_rng
from scipy.optimize import least_squares, linear_sum_assignment
from timing import hardware, header, row, seconds

import cosmiht_jax as cj

Drawn = tuple[Callable[..., Any], np.ndarray, np.ndarray, np.ndarray]


def tone(frequency: jax.Array) -> jax.Array:
    return jnp.exp(2j * jnp.pi * frequency * jnp.arange(64))


def star(place: jax.Array) -> jax.Array:
    rows, columns = (jnp.exp(-((jnp.arange(24) - at) ** 2) / 4.5) for at in place)
    return jnp.outer(rows, columns).ravel()


def decay(log_time: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.geomspace(0.01, 100, 96) / jnp.exp(log_time))


def peak(place: jax.Array) -> jax.Array:
    return 1 / (1 + ((jnp.arange(300) - place[0]) / jnp.exp(place[1])) ** 2)


def bearing(degrees: jax.Array) -> jax.Array:
    return jnp.exp(1j * jnp.pi * jnp.arange(12) * jnp.sin(jnp.radians(degrees)))


@partial(jax.jit, static_argnums=0)
def columns(atom: Callable[..., Any], places: Any) -> jax.Array:
    return jax.vmap(atom, out_axes=1)(places)


def apart(rng: Generator, count: int, gap: float, low: float, high: float) -> np.ndarray:
    return np.sort(rng.uniform(low, high - (count - 1) * gap, count)) + gap * np.arange(count)


def measured(
    rng: Generator, atom: Any, grid: Any, places: Any, db: float, sizes: Any = None
) -> Drawn:
    sizes = rng.uniform(0.5, 1.5, len(places)) if sizes is None else sizes
    sizes = sizes * np.exp(2j * np.pi * rng.random(len(places))) if atom is tone else sizes
    return atom, grid, places, field.noisy(rng, np.asarray(columns(atom, places)) @ sizes, db)


def tones(rng: Generator) -> Drawn:
    return measured(rng, tone, np.arange(256) / 256, apart(rng, 8, 1 / 64, 0.02, 0.98), 10)


def close_tones(rng: Generator) -> Drawn:
    places = apart(rng, 3, 0.1, 0.05, 0.9)
    return measured(rng, tone, np.arange(256) / 256, np.r_[places, places[0] + 1 / 128], 25, 1)


def weak_tone(rng: Generator) -> Drawn:
    places = apart(rng, 2, 0.1, 0.05, 0.95)
    return measured(rng, tone, np.arange(256) / 256, places, 50, rng.permutation([1, 0.02]))


def stars(rng: Generator) -> Drawn:
    places = [rng.uniform(2, 21, 2)]
    while len(places) < 12:
        new = rng.uniform(2, 21, 2)
        places += [new] * bool(np.linalg.norm(places - new, axis=1).min() > 2)
    return measured(rng, star, np.indices((24, 24), float).reshape(2, -1).T, np.array(places), 25)


def decays(rng: Generator) -> Drawn:
    return measured(rng, decay, np.linspace(-4, 4, 40), apart(rng, 3, np.log(4), -3, 3), 50)


def peaks(rng: Generator) -> Drawn:
    places = np.c_[apart(rng, 6, 12, 20, 280), rng.uniform(0.7, 2.2, 6)]
    return measured(rng, peak, np.mgrid[0:300:2.0, 0.5:2.5:4j].reshape(2, -1).T, places, 30)


def residual(atom: Any, places: np.ndarray, y: np.ndarray) -> np.ndarray:
    A = np.asarray(columns(atom, places), y.dtype)
    return y - A @ np.linalg.lstsq(A, y)[0]


def from_the_truth(atom: Any, places: np.ndarray, y: np.ndarray) -> float:
    """Return the residual's length after SciPy's Levenberg-Marquardt. It needs float64."""

    def parts(flat: np.ndarray) -> np.ndarray:
        return residual(atom, flat.reshape(places.shape), y).view(float)

    fit = least_squares(parts, places.ravel(), method="lm", max_nfev=40 * places.size)
    return float(np.linalg.norm(fit.fun))


def esprit(y: np.ndarray, k: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(y, 2 * len(y) // 3).T
    U = np.linalg.svd(np.c_[windows, windows[::-1].conj()])[0][:, :k]
    return np.angle(np.linalg.eigvals(np.linalg.lstsq(U[:-1], U[1:])[0])) / (2 * np.pi) % 1


def root_music(Y: np.ndarray, k: int) -> np.ndarray:
    noise, m = np.linalg.svd(Y.T)[0][:, k:], Y.shape[1]
    roots = np.roots([np.trace(noise @ noise.conj().T, d) for d in range(m - 1, -m, -1)])
    nearest = sorted(roots[abs(roots) < 1], key=abs)[-k:]
    return np.degrees(np.arcsin(np.angle(nearest) / np.pi))


def error(found: Any, places: Any) -> float:
    """The median over the draws of the root mean square distance, with the sources paired."""

    def distance(found: np.ndarray, places: np.ndarray) -> float:
        squares = np.sum(np.atleast_3d(found[:, None] - places) ** 2, axis=-1)
        return squares[linear_sum_assignment(squares)].mean() ** 0.5

    return float(np.median(list(map(distance, np.asarray(found), places))))


def problems(rng: Generator) -> None:
    header(
        "100 draws", "fits as from the truth", "error", "ESPRIT's", "right count", "none in noise"
    )
    for make in (tones, close_tones, weak_tone, stars, decays, peaks):
        with jax.enable_x64(True):
            (atom, *_), (grid, *_), places, Y = zip(*(make(rng) for _ in range(100)), strict=True)
            best = list(map(partial(from_the_truth, atom), places, Y))
        k, Y = len(places[0]), np.array(Y)
        found = np.asarray(cj.solve_off_grid(atom, grid, Y, k).locations, float)
        with jax.enable_x64(True):
            ours = np.linalg.norm(list(map(partial(residual, atom), found, Y)), axis=1)
        noise = field.noisy(rng, Y, 0) - Y
        counts = [cj.solve_off_grid(atom, grid, data, k_max=k + 4).count for data in (Y, noise)]
        shares = (
            np.mean(v) for v in (ours <= 1.001 * np.array(best), counts[0] == k, counts[1] == 0)
        )
        fits, right, none = (f"{share:.0%}" for share in shares)
        peer = f"{error([esprit(y, k) for y in Y], places):.2g}" if atom is tone else ""
        row(make.__name__, fits, f"{error(found, places):.2g}", peer, right, none)


def arrivals(rng: Generator) -> None:
    header("three bearings, 20 snapshots: error in degrees", "ours", "root-MUSIC")
    for db, coherent in ((10, False), (30, False), (10, True), (30, True)):
        shift = rng.uniform(-5, 5, (100, 1)) + rng.uniform(-0.5, 0.5, (100, 3))
        angles = np.array([-30, 5, 11]) + shift
        S, noise = (rng.standard_normal((100, 20, 2 * n)).view(complex) / 2**0.5 for n in (3, 12))
        S[..., 2] = S[..., 1] * np.exp(2j * np.pi * rng.random((100, 1))) if coherent else S[..., 2]
        Y = S @ np.asarray(jax.vmap(jax.vmap(bearing))(angles)) + 10 ** (-db / 20) * noise
        ours = cj.solve_off_grid(bearing, np.arange(-80.0, 81), Y, 3, structure=cj.Joint())
        found = ours.locations, [root_music(y, 3) for y in Y]
        row(f"{db} dB{', coherent' * coherent}", *(f"{error(v, angles):.2g}" for v in found))


def speed(rng: Generator) -> None:
    with jax.enable_x64(True):
        _, (grid, *_), places, Y = zip(*(tones(rng) for _ in range(1000)), strict=True)
        peer = seconds(lambda: list(map(partial(from_the_truth, tone), places, Y)))
    ours = [seconds(partial(cj.solve_off_grid, tone, grid, np.array(Y), 8)) for _ in range(2)][1]
    header("1,000 signals", "ours", "the search from the truth's time over ours")
    row("tones", f"{ours:.1f} s", f"{peer / ours:.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (problems, arrivals, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=500)
    options = parser.parse_args()
    print(hardware())
    for name in options.parts or parts:
        parts[name](default_rng(options.seed))
