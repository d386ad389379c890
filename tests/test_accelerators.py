"""The program for CUDA and TPU. A host with several CPU devices takes the same branch."""

import json

from helpers import output_of, python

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


def test_it_does_not_depend_on_the_host_and_gives_the_same_values_in_little_memory():
    one, two = (json.loads(output_of(python("-c", SCRIPT, n)).splitlines()[-1]) for n in (1, 2))
    assert one == two and all(one["fits"])
