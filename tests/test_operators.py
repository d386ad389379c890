import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
from helpers import equations, error, normal, problem, sparse
from jax.experimental.sparse import BCOO

import cosmiht_jax as cj
from cosmiht_jax.operators import (
    DCT,
    Convolution,
    Diagonal,
    Fourier,
    Hadamard,
    Identity,
    Subsample,
    Wavelet,
    from_function,
    hstack,
    vstack,
)

KERNEL = normal(np.random.default_rng(0), (3, 4))
MATRIX = normal(np.random.default_rng(0), (5, 16), complex)


F, C = np.fft.fft(np.eye(16), norm="ortho"), scipy.fft.dct(np.eye(16), norm="ortho", axis=0)


def dense(build, matrix):
    return build, lambda x: matrix @ x


def wavelet(shape, name, level, axes=None):
    def reference(x):
        bands = pywt.wavedecn(x.reshape(shape), name, "periodization", level, axes)
        return pywt.coeffs_to_array(bands, axes=axes)[0]

    return lambda: Wavelet(shape, name, level, axes), reference


def odd_wavelet(shape, name, level):
    def reference(x):
        x, corner = x.reshape(shape).copy(), shape
        for _ in range(level):
            for axis, n in enumerate(corner):
                part = np.moveaxis(x[tuple(map(slice, corner))], axis, 0)
                low, high = pywt.dwt(part[: n - n % 2], name, "periodization", axis=0)
                part[:] = np.concatenate([low, part[n - n % 2 :], high])
            corner = [(n + 1) // 2 for n in corner]
        return x

    return lambda: Wavelet(shape, name, level), reference


def convolution(mode):
    return (
        lambda: Convolution(KERNEL, (6, 7), mode),
        lambda x: scipy.signal.convolve(x.reshape(6, 7), KERNEL, mode),
    )


CASES = {
    "subsample": (lambda: Subsample([4, 1, 1, -1], 9), lambda x: x[[4, 1, 1, -1]]),
    "mask": (lambda: Subsample(np.arange(9) % 2 == 0, 9), lambda x: x[::2]),
    "fourier": (lambda: Fourier((4, 6)), lambda x: np.fft.fft2(x.reshape(4, 6), norm="ortho")),
    "dct": (lambda: DCT(14), lambda x: scipy.fft.dct(x, norm="ortho")),
    "odd dct": (lambda: DCT(15), lambda x: scipy.fft.dct(x, norm="ortho")),
    "dct of 1": (lambda: DCT((1, 2)), lambda x: scipy.fft.dct(x, norm="ortho")),
    "3-D dct": (lambda: DCT((3, 4, 6)), lambda x: scipy.fft.dctn(x.reshape(3, 4, 6), norm="ortho")),
    "hadamard": (lambda: Hadamard(128), lambda x: scipy.linalg.hadamard(128) @ x / 128**0.5),
    "haar": wavelet((16,), "haar", 4),
    "db4": wavelet((64,), "db4", 3),
    "long db2": wavelet((512,), "db2", 4),
    "2-D sym3": wavelet((24, 32), "sym3", 2),
    "two of three axes": wavelet((12, 3, 16), "db2", 2, (0, 2)),
    "odd sides": odd_wavelet((23, 18), "db2", 3),
    "long odd side": odd_wavelet((263,), "db4", 4),
    **{mode: convolution(mode) for mode in ("full", "same", "valid")},
    "long kernel": (
        lambda: Convolution(MATRIX[0], 5, "valid"),
        lambda x: scipy.signal.convolve(x, MATRIX[0], "valid"),
    ),
    "circular": (
        lambda: Convolution(MATRIX[0], 16, "circular"),
        lambda x: scipy.linalg.circulant(MATRIX[0]) @ x,
    ),
    "function": (lambda: from_function(jnp.cumsum, 8), np.cumsum),
    "complex function": (lambda: from_function(jnp.fft.fft, 8), np.fft.fft),
    "composition": (
        lambda: MATRIX @ Fourier(16).H,
        lambda x: MATRIX @ np.fft.ifft(x, norm="ortho"),
    ),
    "identity": (lambda: Identity(5), lambda x: x),
    "diagonal": dense(lambda: Diagonal(MATRIX[0]), np.diag(MATRIX[0])),
    "scaled": dense(lambda: -((2 + 1j) * Fourier(16)) / 4j, -(2 + 1j) * F / 4j),
    "sum": dense(lambda: Fourier(16) + Identity(16) - 3 * DCT(16), F + np.eye(16) - 3 * C),
    "transpose": dense(lambda: (MATRIX @ Fourier(16)).T, (MATRIX @ F).T),
    "side by side": dense(lambda: hstack([MATRIX.T, DCT(16)]), np.hstack([MATRIX.T, C])),
    "stacked": dense(lambda: vstack([Fourier(16), MATRIX]), np.vstack([F, MATRIX])),
    "sparse after": dense(lambda: hstack([BCOO.fromdense(MATRIX)]) @ DCT(16), MATRIX @ C),
}


@pytest.mark.parametrize("name", CASES)
def test_it_equals_its_reference_and_has_the_right_adjoint(name, x64):
    build, reference = CASES[name]
    A, rng = build(), np.random.default_rng(0)
    both = jax.jit(lambda A, x, r: (A @ x, A.H @ r))
    for dtype in (float, complex):
        x, r = normal(rng, A.shape[1], dtype), normal(rng, A.shape[0], dtype)
        image, pullback = both(A, x, r)
        np.testing.assert_allclose(image, np.ravel(reference(x)), atol=1e-9)
        assert np.vdot(r, image) == pytest.approx(np.vdot(pullback, x))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: from_function(jnp.abs, 8), "not linear"),
        (lambda: from_function(lambda x: x + 1, 8), "not linear"),
        (lambda: from_function(scipy.fft.dct, 8), "cannot trace"),
        (lambda: Subsample([8], 8), "outside"),
        (lambda: Hadamard(12), "power of two"),
        (lambda: Wavelet(64, "bior2.2"), "not orthogonal"),
        (lambda: Wavelet(20, "haar", 6), "halved only 5"),
        (lambda: Wavelet((8, 8), axes=(0, -2)), "each once"),
        (lambda: DCT(8) @ DCT(9), "compose"),
        (lambda: DCT(8) + DCT(9), "shape"),
        (lambda: hstack([DCT(8), DCT(9)]), "rows"),
        (lambda: vstack([DCT(8), DCT(9)]), "columns"),
        (lambda: DCT((4, 4)) @ np.ones((4, 4)), "ravel"),
        (lambda: cj.solve(pylops.Identity(4), np.ones(4), 1), "from_function"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_operators_of_other_libraries():
    A, x, y = problem()
    products = (
        lineax.MatrixLinearOperator(jnp.asarray(A)).mv,
        pylops.JaxOperator(pylops.MatrixMult(jnp.asarray(A), dtype="float32")).matvec,
    )
    for product in products:
        assert error(cj.solve(from_function(product, 150), y, 7, solver=cj.NIHT()).x, x) < 1e-4


def large(scale=1.0):
    rng = np.random.default_rng(0)
    rows = rng.choice(4096, 1024, replace=False)
    x = sparse(rng, 4096, 100, np.float32)
    A = from_function(lambda x: scale * (DCT(4096) @ x)[rows], 4096)
    return A, x, A @ x


def test_the_default_finds_the_scale_of_a_large_operator():
    A, x, y = large(1e6)
    result = cj.solve(A, y, 100)
    assert result.converged and error(result.x, x) < 1e-4


@pytest.mark.parametrize("solver", [None, cj.CoSMIHT(), cj.OMP(), cj.CoSaMP(), cj.BasisPursuit()])
def test_no_block_of_a_large_operator_is_built(solver):
    A, y = Subsample(np.arange(0, 2**16, 16), 2**16) @ DCT(2**16), np.ones(4096)
    traced = jax.make_jaxpr(lambda y: cj.solve(A, y, 100, solver=solver))(y)
    bound = 4096 * 100 * (1 if solver else 2)  # the default's probes hold a few vectors like x
    assert max(v.aval.size for e in equations(traced.jaxpr) for v in e.outvars) < bound


@pytest.mark.slow
def test_sparse_matrices_are_solved_and_one_too_large_to_store_stays_sparse():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((500, 2000), density=0.03, rng=rng, dtype=np.float32)
    x = sparse(rng, 2000, 40, np.float32)
    for matrix in (A.tocsc(), BCOO.from_scipy_sparse(A)):
        assert error(cj.solve(matrix, A @ x, 40).x, x) < 1e-4
    A = scipy.sparse.block_diag([A] * 10)
    traced = jax.make_jaxpr(lambda y: cj.solve(A, y, 40))(np.ones(5000))
    assert max(v.aval.size for e in equations(traced.jaxpr) for v in e.outvars) <= 8 * A.nnz


def test_a_sparse_image_from_a_third_of_its_fourier_coefficients():
    rng = np.random.default_rng(0)
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(100), np.fft.fftfreq(100))).ravel()
    density = 1 / (0.02 + radius) ** 2
    rows = rng.choice(10_000, 3333, replace=False, p=density / density.sum())
    A, x = Subsample(rows, 10_000) @ Fourier((100, 100)), sparse(rng, 10_000, 600, np.complex64)
    assert error(cj.solve(A, A @ x, 600).x, x) < 1e-3


def test_a_real_to_complex_function_gives_a_real_x():
    rows, x = np.random.default_rng(0).choice(65, 30, replace=False), np.zeros(128)
    x[[5, 50, 99]] = 1
    A = from_function(lambda v: jnp.fft.rfft(v)[rows], 128)
    found = cj.solve(A, np.fft.rfft(x)[rows], 3, solver=cj.OMP()).x
    assert found.dtype == np.float32 and error(found, x) < 1e-5


def test_a_small_operator_with_a_long_inside_is_stored_in_little_memory():
    rows, columns = (Subsample(np.arange(count) * 999, 2**21) for count in (256, 1024))
    store = jax.jit(lambda A: A.to_matrix("float32")).lower(rows @ DCT(2**21) @ columns.H)
    assert store.compile().memory_analysis().temp_size_in_bytes < 2**28
