import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DATA, problem

import cosmiht_jax as cj
from cosmiht_jax import learn
from cosmiht_jax.learn._training import _sampler

A = problem(0, 30, 60)[0]


def draw(key, count):
    where, values = jax.random.split(key)
    return jax.random.bernoulli(where, 0.08, (count, 60)) * jax.random.normal(values, (count, 60))


X = np.asarray(draw(jax.random.key(9), 200))


def nmse(solver):
    result = cj.solve(A, X @ A.T, 12, solver=solver)
    assert result.converged.all() and (result.iterations == solver.layers).all()
    assert result.support.sum(axis=1).max() <= 12
    return 10 * np.log10(np.sum((result.x - X) ** 2) / np.sum(X**2))


def fit(signals, **options):
    return learn.fit(A, signals, 12, layers=4, batch_size=32, progress=False, **options)


@pytest.mark.slow
def test_training_improves_on_unseen_signals_and_the_loss_is_what_solve_achieves():
    before, solver = learn.init(A, layers=4), fit(draw, steps=100)
    assert nmse(solver) < nmse(before) - 1
    assert float(learn.loss(solver, A, X, X @ A.T, 12)) == pytest.approx(nmse(solver), abs=0.01)


@pytest.mark.parametrize("signals", [X, lambda key: draw(key, 1)[0]], ids=["array", "one by one"])
def test_other_sources_and_optimisers(signals):
    solver = fit(signals, steps=2, snr_db=30, optimizer=optax.sgd(1e-3))
    assert 0 < np.abs(solver.parameters.mu - 0.9).max() < 0.1


def test_functions_of_the_key_alone_give_batches_of_different_signals():
    rng = np.random.default_rng(0)
    for signals in (lambda key: rng.normal(size=60), lambda key, p=1: draw(key, p)[0]):
        batch = _sampler(signals, 8, 60)(jax.random.key(0))
        assert len(np.unique(batch, axis=0)) == 8


def test_training_skips_a_step_that_is_not_finite_and_goes_on():
    def failing(bad):
        calls = iter(range(100))
        return lambda key, count: draw(key, count) * (jnp.nan if next(calls) in bad else 1)

    with pytest.warns(RuntimeWarning, match="45 of the 50 steps met NaN"):
        stopped = fit(failing(range(6, 100)), steps=50)
    assert nmse(fit(failing([6, 7, 20]), steps=50)) < nmse(stopped) - 1


def test_a_solver_of_version_1_opens_whole_and_survives_a_round_trip(tmp_path):
    solver = learn.load(DATA / "learned_v1.npz")
    learn.save(solver, tmp_path / "copy")
    copy = learn.load(tmp_path / "copy")
    with np.load(DATA / "learned_v1.npz") as stored:
        for name, values in copy.parameters._asdict().items():
            np.testing.assert_array_equal(values, stored[name])
    assert nmse(copy) == pytest.approx(-21.81, abs=0.1)  # the layers keep their meaning


def test_bad_files_and_shapes_are_named(tmp_path):
    data, path = (DATA / "learned_v1.npz").read_bytes(), tmp_path / "solver.npz"
    flipped = data.replace(learn.load(DATA / "learned_v1.npz").parameters.mu.tobytes(), bytes(16))
    for damaged in (b"", b"text", data[:-30], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            learn.load(path)
    np.savez(path, format_version=2)
    with pytest.raises(ValueError, match="newer"):
        learn.load(path)
    with pytest.raises(ValueError, match=r"\(30, 60\)"):
        cj.solve(A[1:], A[1:, 0], 3, solver=learn.init(A))
    with pytest.raises(ValueError, match=r"signals\.T"):
        fit(X.T)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left")

    (path := tmp_path / "solver.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        learn.save(learn.init(A), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(1e-2), 2, 0.5), optax.lbfgs()],
    ids=["lookahead", "line search"],
)
@pytest.mark.slow
def test_optimisers_that_need_more_than_a_gradient(optimizer):
    trained = learn.fit(A, X, 12, layers=2, steps=6, optimizer=optimizer, progress=False)
    assert nmse(trained) < nmse(learn.init(A, layers=2))
