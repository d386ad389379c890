"""The program for CUDA and TPU. A host with several CPU devices takes the same branch."""

import json
import math
import re

import decisions
import jax
import numpy as np
import pytest
from helpers import error, output_of, problem, python

import cosmiht_jax as cj

SCRIPT = """
import hashlib, json, re, sys
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
import cosmiht_jax as cj
from helpers import problem

found = {}
A = np.float32(problem(0, 40, 90)[0] > 0)
Y = np.stack([A @ problem(seed, 40, 90, 2 + seed % 9)[1] for seed in range(70)])
for solver in (cj.AdaptiveCoSMIHT(), cj.CoSMIHT()):
    call = jax.jit(lambda A, Y: cj.solve(A, Y, 10, solver=solver).x)
    text = call.trace(A, Y).lower(lowering_platforms=("cuda",)).as_text()
    found[type(solver).__name__] = hashlib.sha256(text.encode()).hexdigest()
    found.setdefault("fits", (np.linalg.norm(call(A, Y) @ A.T - Y, axis=1) < 1e-3).tolist())
if jax.device_count() > 1:
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((256, 1000), (512, 256)))
    compiled = jax.jit(lambda A, Y: cj.solve(A, Y, 52).x).lower(*shapes).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 2**20
    assert not re.search(r"\\[512,52,(\\d+,)?1000", compiled.as_text())
print(json.dumps(found))
"""


@pytest.mark.slow
def test_it_does_not_depend_on_the_host_and_gives_the_same_values_in_little_memory():
    one, two = (json.loads(output_of(python("-c", SCRIPT, n)).splitlines()[-1]) for n in (1, 2))
    assert one == two and all(one["fits"])


MOST_DECISIONS = [30, 130, 12, 25, 35]


@pytest.mark.parametrize("number", range(5))
@pytest.mark.slow
def test_it_seldom_waits_for_the_host_and_gives_the_cpu_s_answers(number):
    name, call, A, Y = list(decisions.calls())[number]
    (count, found), expected = decisions.count(call, A, Y[:8]), call(A, Y[:8])
    assert count <= MOST_DECISIONS[number], name
    assert error(found.x, expected.x).max() < 1e-4
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.iterations, expected.iterations, atol=1)


@pytest.mark.slow
def test_its_strides_keep_the_iteration_at_which_a_run_stops_or_blows_up(x64):
    A, _, y = problem(0, 20, 30, 2, float)
    call = jax.vmap(lambda mu: cj.solve(A, y, 2, solver=cj.IHT(mu), rtol=1e-4, history=True))
    mus = np.array([0.8, 0.4, 9.0])
    found, expected = decisions.count(call, mus)[1], call(mus)
    assert expected.status.tolist() == [0, 0, cj.Status.DIVERGED]
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def lowered(function, platform, *shapes, dtype="float32"):
    arguments = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def gradient(solve):
    return jax.grad(lambda A, Y: solve(A, Y).x.sum())


PROGRAMS = {
    "implicit": gradient(lambda A, Y: cj.solve(A, Y, 8, solver=cj.OMP(), gradient="implicit")),
    "kept": gradient(lambda A, Y: cj.solve(A, Y, 8, solver=cj.OMP(), weights=Y**2, keep=[0])),
    "with k": lambda A, Y: cj.solve(A, Y, 8, posterior=True),
    "with no k": lambda A, Y: cj.solve(A, Y),
    "a tall matrix each": lambda A, Y: jax.vmap(
        lambda y: cj.solve(A[:, :8] * y[:, None], y, solver=cj.BasisPursuit())
    )(Y),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_array_holds_a_square_for_each_signal(name):
    """For up to 32 columns and 1,024 rows, the SVD on CUDA builds the whole M×M factor."""
    text = lowered(PROGRAMS[name], "cuda", (512, 1024), (2048, 512))
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f32>", text))
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert largest <= 2048 * 512 * 512 / 8


def test_the_adjoint_of_a_custom_rule_keeps_its_precision():
    B = np.ones((5, 8), "float32")
    f = jax.custom_vjp(lambda x: x @ B.T)
    f.defvjp(lambda x: (x @ B.T, None), lambda _, r: (r @ B,))
    adjoint = cj.operators.from_function(f, 8).H
    products = re.findall(r"dot_general.*", lowered(lambda r: adjoint @ r, "cuda", (5,)))
    assert products and all("HIGHEST" in product for product in products)


def smoothed(image, level):
    return jax.scipy.signal.convolve2d(image, np.ones((3, 3), "f") / 9, "same")


DIFFERENTIATED = {
    "denoiser": lambda A, y: cj.solve(A, y, solver=cj.PlugAndPlay((9, 10), smoothed)).x,
    "error bars": lambda A, y: cj.solve(A, y, 8, solver=cj.VAMP(), posterior=True).posterior.std,
    "oracle": lambda A, y: cj.experiments.Instance(A, np.eye(90, dtype="f")[3], y).oracle(1),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_every_product_of_a_gradient_has_full_precision(name):
    slope = jax.value_and_grad(lambda A, y: DIFFERENTIATED[name](A, y).sum(), (0, 1))
    products = re.findall(
        r"stablehlo.(?:dot_general|convolution).*", lowered(slope, "cuda", (40, 90), (40,))
    )
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize("solver", [cj.CoSMIHT(), cj.OMP(), None], ids=repr)
def test_a_tpu_gets_no_bitcast_of_a_double(solver, x64):
    text = lowered(
        lambda A, Y: cj.solve(A, Y, 8, solver=solver).x, "tpu", (40, 90), (512, 40), dtype=float
    )
    text = re.sub(r"func private @_normal_real.*?return", "", text, flags=re.DOTALL)  # JAX's own
    assert "f64" in text and not re.search(r"bitcast_convert.*f64>\) -> tensor<[\dx]*i64", text)


@pytest.mark.parametrize("solver", [cj.OMP(), pytest.param(None, marks=pytest.mark.slow)], ids=repr)
def test_one_exported_program_serves_every_size_of_batch(solver):
    A, x, y = problem(0, 20, 30, 2)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 20"), "float32")
    call = jax.jit(lambda Y, W: cj.solve(A, Y, 2, solver=solver, weights=W, keep=[0]).x)
    Y = np.stack([y, 2 * y, -y])
    found = jax.export.export(call)(batch, batch).call(Y, 1 + 0 * Y)
    assert error(found, [x, 2 * x, -x]).max() < 1e-4
