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
    parser.add_argument("--seeds", type=int, nargs="+", default=range(311, 316))
    options, peer = parser.parse_args(), None
    print(hardware())
    header("through", "mask, dB", "largest gradient over the median", "compiling", "scratch")
    crops = [layers.crops(np.random.default_rng(seed), 432) for seed in options.seeds]
    for name in ("FISTA", *(options.solvers or DECODERS)):
        slope = jax.jit(jax.grad(partial(layers.mask_loss, DECODERS.get(name, layers.fista))))
        start = time.perf_counter()
        slope = slope.lower(jnp.zeros(1024), crops[0][:4], jax.random.key(0)).compile()
        costs = np.array([time.perf_counter() - start, slope.memory_analysis().temp_size_in_bytes])
        runs, peer = [layers.learn_a_mask(slope, X) for X in crops], costs if peer is None else peer
        snrs = ", ".join(f"{snr:.1f}" for snr, _ in runs)
        spikes = ", ".join(f"{norms.max() / np.median(norms):.0f}" for _, norms in runs)
        row(name, snrs, spikes, *(f"{cost:.1f}" for cost in costs / peer))
