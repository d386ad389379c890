"""Learning a k-space mask through 15 steps of each solver, beside a few lines of FISTA."""

import argparse
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import layers
import numpy as np
from timing import hardware, header, row

import cosmiht_jax as cj


def through(solver: Any, A: Any, Y: jax.Array) -> jax.Array:
    return cj.solve(A, Y, solver=solver, structure=cj.Real(), max_iterations=15).x


def in_pixels(A: Any, Y: jax.Array) -> jax.Array:
    return (layers.W @ through(cj.PlugAndPlay((32, 32)), A @ layers.W, Y).T).T


DECODERS = {
    "default": partial(through, None),
    "PlugAndPlay": in_pixels,
    "VAMP": partial(through, cj.VAMP()),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", help=", ".join(DECODERS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(hardware())
    header("through", "mask", "largest gradient over the median", "compiling", "scratch", "a step")
    X, peer = layers.crops(np.random.default_rng(options.seed), 432), None
    for name in ("FISTA", *(options.solvers or DECODERS)):
        slope = jax.jit(jax.grad(partial(layers.mask_loss, DECODERS.get(name, layers.fista))))
        start = time.perf_counter()
        slope = slope.lower(jnp.zeros(1024), X[:4], jax.random.key(0)).compile()
        compiled, (snr, norms) = time.perf_counter(), layers.learn_a_mask(slope, X)
        size = slope.memory_analysis().temp_size_in_bytes
        costs = np.array([compiled - start, size, time.perf_counter() - compiled])
        peer = costs if peer is None else peer
        spike = norms.max() / np.median(norms)
        row(name, f"{snr:.1f} dB", f"{spike:.0f}", *(f"{cost:.1f}" for cost in costs / peer))
