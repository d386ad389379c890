import sys

import jax
import numpy as np
import pytest

import cosmiht_jax as cj
from cosmiht_jax._support import mappings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")

A = np.eye(12, dtype=np.float32)
Y = np.arange(1, 13, dtype=np.float32)


def check(solve, k):
    np.testing.assert_allclose(solve(Y, k), np.where(12 - k < Y, Y, 0), rtol=1e-4)


def plain(y, k):
    return cj.solve(A, y, k, solver=cj.NIHT()).x


@pytest.fixture(autouse=True)
def _count_after_each_call(monkeypatch):
    monkeypatch.setattr(mappings, "_INTERVAL", 0.0)
    monkeypatch.setattr(mappings, "_watch", mappings._Watch())


@pytest.mark.parametrize("solve", [plain, jax.jit(plain, static_argnums=1)], ids=["plain", "jit"])
@pytest.mark.slow
def test_a_loop_over_k_stays_under_the_limit(solve, monkeypatch, caplog):
    jax.clear_caches()
    check(solve, 1)
    one = mappings._count()
    jax.clear_caches()
    mappings._watch.kept = none = mappings._count()
    limit = none + 7 * (one - none)
    monkeypatch.setattr(mappings, "_limit", lambda: limit)
    for k in range(1, 11):
        check(solve, k)
        assert mappings._count() < limit
    assert "k_max" in caplog.text


def test_mappings_that_are_not_programs_do_not_make_every_call_compile(monkeypatch, caplog):
    monkeypatch.setattr(mappings, "_count", lambda: 90)
    monkeypatch.setattr(mappings, "_limit", lambda: 100)
    for _ in range(3):
        check(plain, 2)
    assert caplog.text.count("were dropped") == 1


def test_nothing_is_dropped_where_the_system_tells_no_limit(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(mappings, "_limit", (tmp_path / "absent").read_text)
    check(plain, 2)
    assert not caplog.text
