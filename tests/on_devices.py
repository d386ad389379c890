"""Run by `test_devices.py` on four CPU devices, in one process or as one of two."""

import json
import sys

import jax
import numpy as np
from helpers import error, problem
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cosmiht_jax as cj

if distributed := len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 4)

A, x, y = problem(1, 48, 160, 6, sigma=0.01)
Y = np.outer(np.arange(1, 9), y).astype(np.float32)
masks = np.float32(A > 0)  # which need the whitened stages
found = {}

for kind in (AxisType.Auto,) if distributed else (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(kind,))

    def place(array, *axes, mesh=mesh):
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def whole(array, mesh=mesh):
        return np.asarray(jax.device_put(array, NamedSharding(mesh, PartitionSpec())))

    sharded = place(Y, "d")
    result = cj.solve(place(A), sharded, 6)
    for leaf in jax.tree.leaves(result):
        assert leaf.addressable_shards[0].data.shape == (2, *leaf.shape[1:]), leaf.sharding
    assert error(whole(result.x), np.outer(np.arange(1, 9), x)).max() < 0.05
    found[f"batch {kind}"] = whole(result.x)[0].tolist()

    prepared = cj.prepare(place(masks, None, "d"))
    assert all(
        leaf.addressable_shards[0].data.size < masks.size for leaf in jax.tree.leaves(prepared)
    )

    for solver, matrix, signal in ((None, masks, masks @ x), (cj.CoSMIHT(), A, y)):
        arguments = (place(matrix, None, "d"), place(signal.astype(np.float32)))
        call = jax.jit(lambda A, y, solver=solver: cj.solve(A, y, 6, solver=solver).x)
        compiled = call.lower(*arguments).compile()
        for shape in ("[48,160]", "[160,48]"):
            assert shape not in compiled.as_text(), f"a device holds all of A under {solver}"
        found[f"{'columns' if solver else 'masks'} {kind}"] = whole(compiled(*arguments)).tolist()

    if not distributed:
        kept = cj.hard_threshold(sharded, 5)
        np.testing.assert_array_equal(kept, cj.hard_threshold(Y, 5))
        learned, signals = cj.learn.init(A, layers=2), np.outer(np.arange(1, 9), x).astype("f4")
        losses = [
            cj.learn.loss(learned, A, *rows, 6)
            for rows in ((place(signals, "d"), sharded), (signals, Y))
        ]
        np.testing.assert_allclose(*losses, rtol=1e-4)

table = cj.experiments.sweep([cj.MIHT()], m=20, n=40, k=4, trials=7, progress=False)
print("\n" + json.dumps({"x": found, "iterations": table["converged_iterations"].tolist()}))
