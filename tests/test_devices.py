"""Several devices and processes give the answer of one device."""

import json
import socket

import pytest
from helpers import ROOT, error, output_of, problem, python

import cosmiht_jax as cj


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_sharded_solves_and_sweeps(processes):
    script, port = ROOT / "tests" / "on_devices.py", free_port()
    started = [python(script, *[port, i] * (processes > 1)) for i in range(processes)]
    try:
        outputs = [output_of(process) for process in started]
    finally:
        for process in started:
            process.kill()

    A, x, y = problem(1, 48, 160, 6, sigma=0.01)
    alone = {"batch": cj.solve(A, y, 6).x, "columns": cj.solve(A, y, 6, solver=cj.CoSMIHT()).x}
    table = cj.experiments.sweep([cj.MIHT()], m=20, n=40, k=4, trials=7, progress=False)
    for output in outputs:
        found = json.loads(next(line for line in output.splitlines() if line.startswith('{"x"')))
        assert found["iterations"] == table["converged_iterations"].tolist()
        for name, estimate in found["x"].items():
            assert error(estimate, alone.get(name.split()[0], x)) < 1e-4, name
