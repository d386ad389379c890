"""Radon and NUFFT, and pictures whose model is not exact."""

import field
import imaging
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import skimage.data
import skimage.transform
from helpers import normal

import cosmiht_jax as cj
from cosmiht_jax import operators as op

PHOTO = field.picture("camera", 128)[16:80, 32:96]


@pytest.mark.parametrize("shape", [(16, 16), (17, 17), (12, 19), (200, 200)], ids=str)
def test_radon_equals_scikit_image_and_has_an_exact_adjoint(shape):
    rng = np.random.default_rng(0)
    u, v = np.indices(shape) - np.array(shape)[:, None, None] // 2
    image, angles = rng.random(shape) * (np.hypot(u, v) < min(shape) // 2), np.r_[0:181:15, -7.5]
    A = op.Radon(shape, angles)
    expected = skimage.transform.radon(image, angles).T.ravel()
    np.testing.assert_allclose(A @ image.ravel(), expected, atol=1e-5 * expected.max())
    r = normal(rng, len(expected), np.complex64)
    assert (A.H @ r) @ image.ravel() == pytest.approx(r @ expected, rel=1e-4)


@pytest.mark.parametrize("shape", [(17,), (12, 9), (5, 6, 4)], ids=str)
def test_nufft_equals_the_direct_sum(shape):
    points = np.random.default_rng(0).uniform(-4, 4, (30, len(shape)))
    places = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    A, root = op.NUFFT(points, shape), len(places) ** 0.5
    matrix = np.exp(-1j * points @ places.T) / root
    np.testing.assert_allclose(A @ np.eye(len(places)), matrix, atol=1e-4 / root)
    np.testing.assert_allclose(A.H @ np.eye(30), (A @ np.eye(len(places))).conj().T, atol=1e-6)


def test_nufft_keeps_its_accuracy_on_a_long_signal():
    rng, n = np.random.default_rng(0), 65536
    points, x = rng.uniform(-np.pi, np.pi, 20).astype("f"), normal(rng, n, np.float32)
    exact = np.exp(-1j * np.outer(points.astype(float), np.arange(n) - n // 2)) @ x / n**0.5
    assert np.linalg.norm(op.NUFFT(points, n) @ x - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("make", "shape"),
    [(lambda a: op.Radon((9, 9), 60 * a), (4,)), (lambda p: op.NUFFT(p, (9, 9)), (4, 2))],
)
def test_the_geometry_can_be_traced_mapped_and_differentiated(make, shape, x64):
    rng = np.random.default_rng(0)
    x, places, change = rng.random(81), rng.uniform(0, 3, (2, *shape)), rng.random(shape)

    @jax.jit
    def loss(places):
        return jnp.sum(jnp.abs(make(places).H @ (make(places) @ x)) ** 2)

    slopes = jax.vmap(jax.grad(loss))(places)
    expected = (loss(places[1] + 1e-7 * change) - loss(places[1] - 1e-7 * change)) / 2e-7
    assert np.sum(slopes[1] * change) == pytest.approx(float(expected), rel=1e-3)


def test_bad_geometry():
    for make in (
        lambda: op.Radon((4, 4, 4), [0]),
        lambda: op.Radon((4, 4), [np.nan]),
        lambda: op.NUFFT(np.zeros((2, 5)), (4, 4)),
    ):
        with pytest.raises(ValueError, match=r"Solve the slices|Remove|Pass a row"):
            make()


def test_a_wavelet_may_be_an_object():
    x, own = np.arange(32.0) ** 2, pywt.Wavelet("own", pywt.Wavelet("sym4").filter_bank)
    np.testing.assert_array_equal(op.Wavelet(32, own, 2) @ x, op.Wavelet(32, "sym4", 2) @ x)
    with pytest.raises(ValueError, match="not orthogonal"):
        op.Wavelet(32, pywt.Wavelet("bior2.2"))


def denoised(noisy, solver, **options):
    found = cj.solve(op.Identity(noisy.size), noisy.ravel(), solver=solver, **options)
    assert found.converged
    return np.asarray(found.x).reshape(noisy.shape)


@pytest.mark.parametrize("kind", [cj.PlugAndPlay, cj.TotalVariation])
@pytest.mark.slow
def test_smoothed_noise_and_bright_specks(kind):
    A, y = imaging.smoothed_noise(np.random.default_rng(0), PHOTO, 14)
    found = denoised(y.reshape(64, 64), kind((64, 64)))
    assert field.snr(found, PHOTO) > imaging.tuned_tv(A, y, PHOTO) - 1
    noisy, scores = PHOTO + 0.05 * normal(np.random.default_rng(0), (64, 64)), []
    for height in (0, 1000):
        noisy[3:5, 3:5] += height
        scores.append(field.snr(denoised(noisy, kind((64, 64)))[16:], PHOTO[16:]))
    assert scores[1] > scores[0] - 0.5


@pytest.mark.parametrize("kind", [cj.PlugAndPlay, cj.TotalVariation])
@pytest.mark.slow
def test_a_wrong_kernel_does_not_ring_and_the_rim_of_a_frame_is_found(kind):
    for make in (imaging.wrong_kernel, imaging.wrong_kernel_on_black):
        A, y = make(np.random.default_rng(0), PHOTO, 50)
        assert imaging.snr(A, y, PHOTO, kind((64, 64))) > imaging.tuned_tv(A, y, PHOTO) - 1.5


def strips(side, angle):
    """One view, by the area of each pixel that lies in each detector's strip."""
    u, v = (a.ravel() for a in np.meshgrid(*[np.arange(side) - (side - 1) / 2] * 2, indexing="ij"))
    edges = np.arange(side + 1)[:, None] - side / 2 - (v * np.cos(angle) - u * np.sin(angle))
    c, s = np.maximum(np.abs([np.cos(angle), np.sin(angle)]), 1e-4)
    corners = ((a * b, edges + (a * c + b * s) / 2) for a in (1, -1) for b in (1, -1))
    below = sum(sign * np.maximum(d, 0) ** 2 for sign, d in corners) / (2 * c * s)
    return np.diff(below, axis=0).astype(np.float32)


@pytest.mark.slow
def test_a_phantom_from_a_finer_grid_gets_no_ring():
    fine = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (192, 192))
    image, angles = fine.reshape(64, 3, 64, 3).mean((1, 3)), np.arange(24) * np.pi / 24
    y = np.concatenate([strips(192, angle) @ fine.ravel() for angle in angles])
    y = y.reshape(-1, 3).mean(1) / 24
    A = np.concatenate([strips(64, angle) for angle in angles]) / 8
    found = cj.solve(A, y, solver=cj.PlugAndPlay((64, 64)), structure=cj.NonNegative()).x
    assert field.snr(found, image.ravel()) > 16.8  # tuned TV, also kept positive, reaches 17.8 dB


@pytest.mark.slow
def test_views_from_a_finer_grid():
    image = PHOTO[::2, ::2] * (np.hypot(*np.ogrid[-16:16, -16:16]) < 15)
    A, y = imaging.finer_grid(np.random.default_rng(0), image, 60, 12)
    assert imaging.snr(A, y, image, cj.TotalVariation((32, 32))) > imaging.tuned_tv(A, y, image) - 1


@pytest.mark.slow
def test_a_few_heavy_rows_and_a_hole_at_the_border():
    rng, solver = np.random.default_rng(0), cj.PlugAndPlay((64, 64))
    std = np.where(rng.random((64, 64)) < 0.1, 5e-5, 0.05)
    noisy = PHOTO + std * normal(rng, (64, 64))
    plain, told = (denoised(noisy, solver, weights=w.ravel()) for w in (std**0, std**-2))
    assert field.snr(told, PHOTO) > field.snr(plain, PHOTO) - 0.5
    shaded, seen = np.linspace(0, 1, 64)[:, None] * np.ones(64), np.tile(np.arange(64) >= 16, 64)
    assert np.std((denoised(shaded, solver, weights=1.0 * seen) - shaded)[:, :16]) < 0.02


@pytest.mark.slow
def test_an_offset_changes_nothing_and_a_spacing_divides_the_differences():
    noisy = 100 * PHOTO[:16, :16] + 5 * normal(np.random.default_rng(0), (16, 16))
    plain, raised = (denoised(noisy + c, cj.TotalVariation((16, 16), 5.0)) for c in (0, 1e4))
    np.testing.assert_allclose(raised - 1e4, plain, atol=0.02)
    apart = denoised(noisy, cj.TotalVariation((16, 16), 10.0, spacing=(1e6, 2)))
    rows = cj.solve(np.eye(16), noisy, solver=cj.TotalVariation(16, 5.0)).x
    np.testing.assert_allclose(apart, rows, atol=0.1)


@pytest.mark.parametrize("kind", [cj.PlugAndPlay, cj.TotalVariation])
@pytest.mark.slow
def test_exact_line_integrals_in_any_order(kind):
    rng, angles = np.random.default_rng(0), np.arange(28) * 180 / 28
    image, y = imaging.line_integrals(rng, 32, angles)
    A, order = np.asarray(op.Radon((32, 32), angles) @ np.eye(1024)), rng.permutation(y.size)
    scores = [
        imaging.snr(A[i], y.ravel()[i], image, kind((32, 32))) for i in (order, np.sort(order))
    ]
    assert abs(scores[0] - scores[1]) < 1
    assert min(scores) > field.snr(skimage.transform.iradon(y.T, angles), image)


@pytest.mark.slow
def test_a_textured_photograph_under_an_exact_blur_is_not_taken_for_ringing():
    image = imaging.photographs()["china"]
    A, y = imaging.MAKERS["blurred"](np.random.default_rng(0), image, 40)
    assert imaging.snr(A, y, image, cj.PlugAndPlay(image.shape)) > 23.1
