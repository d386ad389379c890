"""PlugAndPlay and TotalVariation."""

import dataclasses
import functools
import itertools

import field
import imaging
import jax
import jax.numpy as jnp
import layers
import masks
import numpy as np
import pytest
import scipy.fft
import scipy.optimize

import cosmiht_jax as cj
from cosmiht_jax import operators as op
from cosmiht_jax._solvers.pictures import patches

PHOTO = field.picture("camera", 128)[16:64, 40:88]
SMALL = PHOTO[:19, 10:32]
rng = np.random.default_rng(0)
SEEN = op.Subsample(rng.random(SMALL.size) < 0.6, SMALL.size)
Y = field.noisy(rng, np.asarray(SEEN @ SMALL.ravel()), 30)
BOTH = pytest.mark.parametrize("kind", [cj.PlugAndPlay, cj.TotalVariation])


def blur(weight, picture, level):
    around = sum(jnp.roll(picture, shift, axis) for shift in (1, -1) for axis in (0, 1)) / 4
    return picture + weight * level / (level + 0.02) * (around - picture)


def test_the_cosine_denoiser_equals_its_transcription():
    picture, level = rng.random((9, 12)), 0.2
    padded, window = (
        np.pad(picture, ((4, 5), (4, 4)), "symmetric"),
        np.outer(*[np.kaiser(8, 2)] * 2),
    )
    total, weight = np.zeros((2, *padded.shape))
    for i, j in itertools.product(range(0, 11, 2), range(0, 13, 2)):
        c = scipy.fft.dctn(padded[i : i + 8, j : j + 8], norm="ortho")
        gain = c**4 / (c**4 + (2.2 * level) ** 4)
        gain[0, 0] = 1
        total[i : i + 8, j : j + 8] += (
            scipy.fft.idctn(c * gain, norm="ortho") * window / np.sum(gain**2)
        )
        weight[i : i + 8, j : j + 8] += window / np.sum(gain**2)
    found = patches.shrink_cosines(jnp.asarray(picture[..., None]), level)[..., 0]
    assert np.allclose(found, (total / weight)[4:13, 4:16], atol=1e-5)


def test_a_group_holds_its_own_patch_and_its_copies():
    picture = jnp.tile(rng.random((3, 2)), (12, 18))[..., None]
    groups = np.asarray(patches.find_groups(picture)).reshape(13, 13, 16, 2)
    assert groups[6, 6, 0].tolist() == [18, 18] and not np.any((groups[6, 6] - 18) % [3, 2])


@pytest.mark.parametrize(
    ("name", "db", "gain"), [("k_space", 40, 1.5), ("k_space", 20, 0.3), ("grainy", 8, -0.3)]
)
@pytest.mark.slow
def test_against_tuned_total_variation(name, db, gain):
    image = field.picture("camera", 128)[16:80, 32:96]
    A, y = (imaging.MAKERS | {"grainy": imaging.grainy})[name](np.random.default_rng(1), image, db)
    peer = imaging.tuned_tv(A, y, image)
    assert imaging.snr(A, y, image, cj.PlugAndPlay(image.shape)) > peer + gain
    assert imaging.snr(A, y, image, cj.TotalVariation(image.shape)) > peer - 1


@pytest.mark.parametrize("positive", [False, True])
def test_total_variation_finds_the_minimiser(positive):
    rng = np.random.default_rng(2)
    A, y = rng.standard_normal((30, 40)), 3 * rng.standard_normal(30)

    def cost(x):
        x = x.reshape(2, 4, 5)
        squares = np.diff(x, axis=1, append=x[:, -1:]) ** 2 + np.diff(x, append=x[..., -1:]) ** 2
        return np.sum((y - A @ x.ravel()) ** 2) / 2 + 2 * np.sqrt(squares.sum(0) + 1e-10).sum()

    peer = scipy.optimize.minimize(
        cost, np.zeros(40), bounds=[(0 if positive else None, None)] * 40
    )
    solver = cj.TotalVariation((2, 4, 5), 2.0, channel_axis=0)
    found = cj.solve(A, y, solver=solver, structure=cj.NonNegative() if positive else None)
    assert found.converged and (not positive or found.x.min() >= 0)
    assert cost(np.asarray(found.x, float)) < peer.fun * (1 + 1e-4)


@BOTH
@pytest.mark.slow
def test_units_offsets_batches_and_bad_signals(kind):
    solve = jax.jit(lambda c, y: cj.solve(c * SEEN, y, solver=kind(SMALL.shape)))
    signals = jnp.stack([Y, Y + 20, 0 * Y, 0 * Y + 3, Y * np.nan])
    found = solve(1.0, signals)
    assert found.status.tolist() == [0, 0, 0, 0, cj.Status.INVALID_INPUT]
    assert field.snr(found.x[0], SMALL.ravel()) > 17
    assert np.allclose(found.x[1] - 20, found.x[0], atol=0.05)
    assert not found.x[2].any() and np.allclose(found.x[3], 3, atol=1e-3)
    for c, d in ((2.0**-40, 2.0**20), (2.0**40, 2.0**60)):
        assert np.allclose(solve(c, d * signals).x[0] * (c / d), found.x[0], atol=1e-3)


@BOTH
@pytest.mark.slow
def test_steps_are_the_iterates_of_solve(kind):
    problem, solver = cj.Problem.of(SEEN, Y, None), kind(SMALL.shape)

    @jax.jit
    def run():
        first = solver.init(problem, problem.zeros(), jax.random.key(0))
        return jax.lax.scan(lambda s, _: (solver.step(problem, s), None), first, length=420)[0].x

    assert np.allclose(run(), cj.solve(SEEN, Y, solver=solver).x, atol=2e-2)


@BOTH
@pytest.mark.slow
def test_weights_and_a_known_noise(kind):
    rng = np.random.default_rng(3)
    weights = rng.choice([0, 1, 25], PHOTO.size)
    y = PHOTO.ravel() + 0.2 * rng.standard_normal(PHOTO.size) / np.maximum(weights, 1) ** 0.5
    y, A = np.where(weights, y, np.nan), op.Identity(PHOTO.size)
    assert imaging.snr(A, y, PHOTO, kind(PHOTO.shape), weights=weights, noise=0.2) > 15
    kept = weights > 0
    found = cj.solve(A, y, solver=kind(PHOTO.shape), weights=weights, noise=0.0)
    assert np.abs(found.x - y)[kept].mean() < 0.02


@pytest.mark.slow
def test_colours_together_beat_their_planes():
    image, rng = imaging.coloured("flower")[40:72, 40:70], np.random.default_rng(4)
    seen = rng.random(image.shape) < 0.5
    planes, masks = (array.reshape(-1, 3).T for array in (image, seen))
    apart = cj.solve(op.Identity(960), planes, weights=masks, solver=cj.PlugAndPlay((32, 30))).x
    solver = cj.PlugAndPlay((3, 32, 30), channel_axis=0)
    joint = imaging.snr(op.Identity(2880), planes.ravel(), planes, solver, weights=masks.ravel())
    assert joint > field.snr(apart, planes) + 1


@pytest.mark.parametrize("shape", [(301,), (9, 10, 11), (1, 3)], ids=str)
def test_any_sides_and_complex_values(shape):
    places, rng = np.indices(shape).sum(0) / sum(shape), np.random.default_rng(5)
    picture = ((1 + (places > 0.4)) * np.exp(2j * places)).ravel()
    y = field.noisy(rng, picture, 20)
    found = cj.solve(op.Identity(y.size), y, solver=cj.PlugAndPlay(shape))
    assert found.converged and field.snr(found.x, picture) > (23 if y.size > 3 else 5)


@pytest.mark.slow
def test_gradients_reach_a_denoiser_in_either_form(x64):
    def loss(denoiser):
        x = cj.solve(SEEN, Y, solver=cj.PlugAndPlay(SMALL.shape, denoiser), max_iterations=8).x
        return jnp.sum((x - SMALL.ravel()) ** 2)

    def held(weight):
        return loss(jax.tree_util.Partial(blur, weight))

    slope = (held(0.5001) - held(0.4999)) / 2e-4
    assert np.isclose(jax.grad(held)(0.5), slope, rtol=0.02)
    closed = jax.jit(jax.grad(lambda w: loss(lambda picture, level: blur(w, picture, level))))
    assert np.isclose(closed(0.5), slope, rtol=0.02)


@pytest.mark.parametrize(
    "solver", [cj.PlugAndPlay(SMALL.shape), cj.TotalVariation(SMALL.shape, 0.02)]
)
@pytest.mark.slow
def test_the_derivative_in_y(solver, x64):
    found = jax.jit(lambda y: cj.solve(SEEN, y, solver=solver).x @ SMALL.ravel())
    change = Y * np.random.default_rng(6).random(len(Y))
    slope = (found(Y + 1e-6 * change) - found(Y - 1e-6 * change)) / 2e-6
    assert np.isclose(jax.jit(jax.grad(found))(Y) @ change, slope, rtol=0.03)


def test_a_denoiser_may_be_any_object_and_its_nan_is_reported():
    @dataclasses.dataclass
    class Broken:
        def __call__(self, picture, level):
            return picture * jnp.nan

    found = cj.solve(SEEN, Y, solver=cj.PlugAndPlay(SMALL.shape, Broken()))
    assert found.status == cj.Status.DIVERGED and np.isfinite(found.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"solver": cj.PlugAndPlay((19, 21))}, "418 columns"),
        (lambda: {"solver": cj.PlugAndPlay((2, 11, 19, 1))}, "channel_axis"),
        (lambda: {"solver": cj.TotalVariation((19, 22), channel_axis=2)}, "no axis"),
        (lambda: {"solver": cj.PlugAndPlay((19, 22), 3)}, "must be a function"),
        (lambda: {"solver": cj.PlugAndPlay((19, 22), lambda x, _: x.T)}, "like the one given"),
        (lambda: {"solver": cj.TotalVariation((19, 22), -1)}, "out of range"),
        (lambda: {"solver": cj.TotalVariation((19, 22), 1), "noise": 1}, "no use for noise"),
        (lambda: {"solver": cj.PlugAndPlay((19, 22), lambda x, _: np.sin(x))}, "cannot trace"),
        (lambda: {"solver": cj.TotalVariation((19, 22), spacing=(1, 0))}, "positive distance"),
        (lambda: {"k": 5}, "Drop k"),
        (lambda: {"keep": [0]}, "Drop keep"),
        (lambda: {"posterior": True}, "no posterior"),
        (lambda: {"gradient": "implicit"}, "unrolled"),
        (lambda: {"structure": cj.Groups(np.arange(418))}, "Drop the structure"),
        (lambda: {"solver": cj.Cascade(cj.PlugAndPlay((19, 22)), cj.VAMP())}, "alone"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(SEEN, Y, **{"solver": cj.PlugAndPlay((19, 22))} | options())


def test_wavelets_go_deep_on_any_sides():
    x = rng.standard_normal(230 * 180)
    assert np.array_equal(op.Wavelet((230, 180)) @ x, op.Wavelet((230, 180), level=4) @ x)
    assert np.array_equal(op.Wavelet(115) @ x[:115], op.Wavelet(115, level=4) @ x[:115])


def test_the_default_reads_the_subbands_of_odd_sides():
    image, rng = field.picture("camera", 128)[:63, 30:91], np.random.default_rng(7)
    A, W = op.Subsample(rng.random(image.size) < 0.5, image.size), op.Wavelet(image.shape, "db4", 3)
    y, x = A @ image.ravel(), np.asarray(W @ image.ravel())
    assert (
        field.snr(cj.solve(A @ W.H, y).x, x) > field.snr(field.tuned_l1(A @ W.H, y, x, 100), x) + 1
    )


@pytest.mark.notebook
def test_a_mask_s_gradients_have_no_spikes():
    """The notebook on masks checks those of the default."""
    X = layers.crops(np.random.default_rng(0), 32).reshape(16, 2, -1)
    slope = jax.jit(jax.grad(functools.partial(layers.mask_loss, masks.in_pixels)))
    logits = -40 * np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2)).ravel() ** 2
    sizes = [np.linalg.norm(slope(logits, x, jax.random.key(i))) for i, x in enumerate(X)]
    assert 0 < np.max(sizes) < 30 * np.median(sizes)
