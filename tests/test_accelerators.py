"""The program for CUDA and TPU. A host with several CPU devices takes the same branch."""

import json
import math
import re

import jax
import numpy as np
import pytest
from helpers import output_of, python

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


def lowered(function, platform, *shapes):
    arguments = (jax.ShapeDtypeStruct(shape, "float32") for shape in shapes)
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
