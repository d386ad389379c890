"""`PlugAndPlay` and `TotalVariation` in float32, beside total variation with the best penalty."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import field
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from jax.scipy.ndimage import map_coordinates
from numpy.random import Generator, default_rng
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, resize
from sklearn.datasets import load_sample_image
from timing import hardware, header, medians, peak_gib, row, seconds

import cosmiht_jax as cj
from cosmiht_jax import operators as op

Measured = tuple[Any, np.ndarray]
SOLVERS = cj.PlugAndPlay, cj.TotalVariation


def coloured(name: str, side: int = 128) -> np.ndarray:
    """One of scikit-learn's two photographs, in [0, 1]."""
    square = load_sample_image(f"{name}.jpg")[20:404, 128:512] / 255
    return square.reshape(side, 384 // side, side, -1, 3).mean((1, 3))


def photographs() -> dict[str, np.ndarray]:
    grey = {name: field.picture(name, 128) for name in ("camera", "ascent", "aero")}
    return grey | {name: coloured(name).mean(-1) for name in ("china", "flower")}


def in_pixels(make: Callable[..., Any], rng: Generator, image: Any, snr_db: float) -> Measured:
    A, _, y = make(rng, image, snr_db=snr_db)
    return A @ op.Wavelet(image.shape, "db4", 4), y  # which undoes the synthesis


def grainy(rng: Generator, image: np.ndarray, snr_db: float) -> Measured:
    return op.Identity(image.size), field.noisy(rng, image.ravel(), snr_db)


def few_views(rng: Generator, image: np.ndarray, snr_db: float, views: int = 30) -> Measured:
    """Parallel-beam tomography of a square picture."""
    side = len(image)
    u, v = np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2, indexing="ij")
    turn = np.exp(1j * np.pi * np.arange(views) / views)[:, None, None] * (u + 1j * v)
    places = [turn.real + (side - 1) / 2, turn.imag + (side - 1) / 2]
    A = op.from_function(lambda x: map_coordinates(x, places, 1).sum(1) / side**0.5, image.shape)
    return A, field.noisy(rng, np.asarray(A @ image.ravel()), snr_db)


def finer_grid(rng: Generator, image: np.ndarray, snr_db: float, views: int = 30) -> Measured:
    """Tomography of a round picture, measured on a grid three times as fine as it is solved on."""
    side, angles = len(image), np.arange(views) * 180 / views
    fine = np.kron(image, np.ones((3, 3)))
    fine = np.pad(fine, (0, 2))  # the centres of an even side then agree
    y = np.asarray(op.Radon(fine.shape, angles) @ fine.ravel()).reshape(views, -1)
    y = y[:, :-2].reshape(-1, 3).mean(1) / 3
    stored = op.Radon(image.shape, angles) @ np.eye(side**2)  # which is quicker at this size
    return op.hstack([stored / side**0.5]), field.noisy(rng, y / side**0.5, snr_db)


def wrong_kernel(rng: Generator, image: np.ndarray, snr_db: float, mode: Any = "valid") -> Measured:
    """A Gaussian blur of 1.5 pixels, taken for one of 1.65."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / np.array([[1.5], [1.65]])) ** 2)
    true, assumed = (op.Convolution(np.outer(t, t) / t.sum() ** 2, image.shape, mode) for t in taps)
    return assumed, field.noisy(rng, np.asarray(true @ image.ravel()), snr_db)


def wrong_kernel_on_black(rng: Generator, image: np.ndarray, snr_db: float) -> Measured:
    """The same with the picture's rim in view: an edge so strong that the error shows."""
    return wrong_kernel(rng, image, snr_db, "full")


def smoothed_noise(rng: Generator, image: np.ndarray, snr_db: float) -> Measured:
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(image.shape), 0.8)
    noise *= np.linalg.norm(image) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
    return op.Identity(image.size), (image + noise).ravel()


MAKERS = {
    make.__name__: partial(in_pixels, make)
    for make in (field.k_space, field.single_pixel, field.missing_pixels, field.blurred)
}


@jax.jit
def _admm(A: Any, y: jax.Array, u: jax.Array, penalty: float) -> jax.Array:
    def differences(u: jax.Array) -> jax.Array:
        return jnp.stack([jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, append=u[:, -1:])])

    def gathered(p: jax.Array) -> jax.Array:
        return 20 * penalty * jax.linear_transpose(differences, u)(p)[0]

    def back(r: jax.Array) -> jax.Array:
        return (A.H @ r).real.reshape(u.shape)

    def normal(u: jax.Array) -> jax.Array:
        return back(A @ u.ravel()) + gathered(differences(u))

    def iterate(_: int, state: Any) -> Any:
        u, z, w = state
        u = jax.scipy.sparse.linalg.cg(normal, back(y) + gathered(z - w), u, maxiter=5, tol=0)[0]
        g = differences(u) + w
        z = g * jnp.maximum(1 - 0.05 / (jnp.linalg.norm(g, axis=0) + 1e-12), 0)
        return u, z, g - z

    return jax.lax.fori_loop(0, 80, iterate, (u, differences(u), 0 * differences(u)))[0]


def tuned_tv(A: Any, y: np.ndarray, image: np.ndarray) -> float:
    """The best SNR down a path of nine penalties, for a real picture in [0, 1]."""
    u, scores = jnp.zeros(image.shape), []
    for penalty in np.geomspace(0.3, 1e-4, 9):
        u = _admm(A, y, u, float(penalty))
        scores.append(field.snr(u, image))
    return max(scores)


def snr(A: Any, y: Any, image: np.ndarray, solver: cj.Solver, **options: Any) -> float:
    return field.snr(cj.solve(A, y, solver=solver, structure=cj.Real(), **options).x, image.ravel())


def against_tv(options: argparse.Namespace) -> None:
    pictures = photographs()
    header("SNR in dB (over tuned TV)", *pictures, "mean", "`TotalVariation`")
    for db, makers in ((40, MAKERS), (20, MAKERS | {"grainy": grainy, "few_views": few_views})):
        for name, make in makers.items():
            cells, gains, A = [], [], None
            for image in pictures.values():
                new, y = make(default_rng(options.seed), image, db)
                A = new if A is None else A  # the same matrix, and so one program
                ours = [snr(A, y, image, kind(image.shape)) for kind in SOLVERS]
                gains.append(np.array(ours) - tuned_tv(A, y, image))
                cells.append(f"{ours[0]:.1f} ({gains[-1][0]:+.1f})")
            mean, worst = np.mean(gains, axis=0)[0], np.min(gains, axis=0)[1]
            row(f"{name}, {db} dB", *cells, f"{mean:+.1f}", f"{worst:+.1f}")


def speed(options: argparse.Namespace) -> None:
    header("camera, 40 dB", "`PlugAndPlay`", "tuned TV's time over ours")
    image = photographs()["camera"]
    for name, make in (MAKERS | {"grainy": grainy}).items():
        drawn = *make(default_rng(options.seed), image, 40), image
        calls = {"ours": partial(snr, *drawn, cj.PlugAndPlay(image.shape))}
        ours, peer = medians(calls | {"peer": partial(tuned_tv, *drawn)}, 1).values()
        row(name, f"{ours:.1f} s", f"{peer / ours:.1f}")


def wrong_models(options: argparse.Namespace) -> None:
    pictures = {n: p.reshape(64, 2, 64, 2).mean((1, 3)) for n, p in photographs().items()}
    disc = np.hypot(*np.ogrid[-32:32, -32:32]) < 30
    header("over tuned TV in dB: mean (worst)", "`PlugAndPlay`", "`TotalVariation`")
    for make, db, mask in (
        (finer_grid, 60, disc),
        (finer_grid, 30, disc),
        (wrong_kernel, 50, 1),
        (wrong_kernel_on_black, 50, 1),
        (smoothed_noise, 16, 1),
    ):
        gains = []
        for image in (mask * picture for picture in pictures.values()):
            A, y = make(default_rng(options.seed), image, db)
            ours = [snr(A, y, image, kind((64, 64))) for kind in SOLVERS]
            gains.append(np.array(ours) - tuned_tv(A, y, image))
        cells = (f"{each.mean():+.1f} ({each.min():+.1f})" for each in np.transpose(gains))
        row(f"{make.__name__}, {db} dB", *cells)


ELLIPSES = [
    (1, 0.7, 0.88, 0, 0, 0),
    (-0.65, 0.63, 0.8, 0, -0.02, 0),
    (-0.2, 0.12, 0.3, 0.24, 0.05, -0.3),
    (-0.2, 0.17, 0.38, -0.2, 0, 0.35),
    (0.3, 0.2, 0.22, 0, 0.38, 0),
    (0.4, 0.09, 0.07, 0.05, -0.5, 0),
]
"""Each has a density, two half axes, a centre and a turn."""


def line_integrals(rng: Generator, side: int, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a head of a random size, and its exact sinogram with 0.3% of noise."""
    unit = side / 2 * rng.uniform(0.8, 1)
    places = ((np.arange(4 * side) + 0.5) / 4 - 0.5 - side // 2) / unit
    plane, turns = places - 1j * places[:, None], np.radians(angles)[:, None]
    image = y = 0.0
    for density, a, b, across, up, turn in ELLIPSES:
        own = (plane - across - 1j * up) * np.exp(-1j * turn)
        image += density * (np.hypot(own.real / a, own.imag / b) < 1)
        reach = (a * np.cos(turns - turn)) ** 2 + (b * np.sin(turns - turn)) ** 2
        offset = places - across * np.cos(turns) - up * np.sin(turns)
        y += 2 * density * a * b / reach * np.sqrt(np.maximum(reach - offset**2, 0)) * unit
    y = np.reshape(y, (-1, side, 4)).mean(2)
    y += 0.003 * y.max() * rng.standard_normal(y.shape)
    return np.reshape(image, (side, 4, side, 4)).mean((1, 3)), y


def exact_scans(options: argparse.Namespace) -> None:
    header(
        "exact line integrals: SNR in dB", "`PlugAndPlay`", "`TotalVariation`", "tuned TV", "FBP"
    )
    rng = default_rng(options.seed)
    for side, views in ((32, 28), (48, 20)):
        angles, scores = np.arange(views) * 180 / views, []
        A = op.hstack([op.Radon((side, side), angles) @ np.eye(side**2) / side**0.5])
        for image, y in (line_integrals(rng, side, angles) for _ in range(3)):
            direct, y = field.snr(iradon(y.T, angles), image), y.ravel() / side**0.5
            ours = [snr(A, y, image, kind(image.shape)) for kind in SOLVERS]
            scores.append([*ours, tuned_tv(A, y, image), direct])
        row(f"{side}×{side}, {views} views", *np.mean(scores, axis=0).round(1))


def scanners(options: argparse.Namespace) -> None:
    """The Shepp-Logan phantom at 256×256 and 40 dB, beside the direct method of each field."""
    rng, image = default_rng(options.seed), resize(shepp_logan_phantom(), (256, 256))
    solve = partial(cj.solve, solver=cj.PlugAndPlay((256, 256)), structure=cj.NonNegative())
    header("scan", "`PlugAndPlay`", "the direct method", "peak memory")

    def report(name: str, A: Any, direct: Callable[[np.ndarray], Any]) -> None:
        y = field.noisy(rng, np.asarray(A @ image.ravel()), 40)
        found = (field.snr(x, image.ravel()) for x in (solve(A, y).x, np.maximum(direct(y), 0)))
        row(name, *(f"{value:.1f} dB" for value in found), f"{peak_gib():.1f} GiB")

    radii, turns = np.linspace(-np.pi, np.pi, 512, endpoint=False), np.arange(64) * np.pi / 64
    points = np.stack([np.outer(f(turns), radii).ravel() for f in (np.cos, np.sin)], 1)
    place = np.add.outer(np.linspace(-1, 1, 256), 1j * np.linspace(-1, 1, 256)).ravel()
    centres = np.exp(2j * np.pi * np.arange(8) / 8)[:, None]
    coils = np.exp(-(abs(place - centres) ** 2) / 2 + 1j * (place * centres).real)
    A = op.vstack([op.NUFFT(points, (256, 256)) @ op.Diagonal(coil) for coil in coils])
    areas = np.tile(np.maximum(abs(radii), np.pi / 1024), 64 * 8)  # of k-space, around each sample
    power = np.sum(abs(coils) ** 2, axis=0)
    report("MRI, 64 spokes, 8 coils", A, lambda y: (A.H @ (areas * y)).real / power)
    angles = np.arange(60) * 3.0
    A = op.Radon((256, 256), angles)
    report("CT, 60 views", A, lambda y: iradon(y.reshape(60, 256).T, angles).ravel())


def colour(options: argparse.Namespace) -> None:
    header("half of each plane missing", "apart", "together")
    for name in ("china", "flower"):
        rng, image = default_rng(options.seed), coloured(name)
        y, seen = field.noisy(rng, image, 40), rng.random(image.shape) < 0.5
        planes, masks = (array.reshape(-1, 3).T for array in (y, seen))
        solver = cj.PlugAndPlay(image.shape[:2])
        apart = cj.solve(op.Identity(128**2), planes, solver=solver, weights=masks).x.T
        solver = cj.PlugAndPlay(image.shape, channel_axis=-1)
        joint = snr(op.Identity(image.size), y.ravel(), image, solver, weights=seen.ravel())
        row(name, f"{field.snr(apart.reshape(image.shape), image):.1f} dB", f"{joint:.1f} dB")


def growth(options: argparse.Namespace) -> None:
    header("missing_pixels", "time", "for each pixel", "scratch for each pixel")
    for side in (128, 256, 512, 1024):
        image = np.tile(field.picture("camera", 128), (side // 128,) * 2)
        rng, solver = default_rng(options.seed), cj.PlugAndPlay(image.shape)
        A = op.Subsample(rng.random(side**2) < 0.5, side**2)
        arrays = (A, np.float32(field.noisy(rng, np.asarray(A @ image.ravel()), 40)))
        call = jax.jit(partial(cj.solve, solver=solver)).lower(*arrays).compile()
        time, size = seconds(partial(call, *arrays)), call.memory_analysis().temp_size_in_bytes
        cells = f"{time:.1f} s", f"{1e6 * time / side**2:.0f} µs", f"{size / side**2:.0f} B"
        row(f"{side}×{side}", *cells)


if __name__ == "__main__":
    every = against_tv, wrong_models, exact_scans, scanners, colour, speed, growth
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--seed", type=int, default=4127)
    options = parser.parse_args()
    print(hardware())
    for name in options.parts or parts:
        parts[name](options)
