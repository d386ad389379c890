"""What text adds to `cosmiht solve`, over the same solve from .npy, beside pandas' parser."""

import contextlib
import io
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import hardware, header, in_new_process, peak_gib, row, seconds

from cosmiht_jax._cli.main import main

SHAPE = (2000, 6000)


def command(A: Path) -> tuple[float, float]:
    line = ["solve", A, A.with_name("y.npy"), "-k", 3, "--solver", "iht", "--max-iterations", 1]
    with contextlib.redirect_stderr(io.StringIO()) as report:
        time = seconds(partial(main, list(map(str, line))))
    assert "A: {} x {}".format(*SHAPE) in report.getvalue(), report.getvalue()
    return time, peak_gib()


def with_pandas(path: Path) -> float:
    return seconds(partial(pd.read_csv, path))


if __name__ == "__main__":
    print(hardware())
    header("2000×6000", "size", "added time", "pandas' time over that", "added memory, in arrays")
    A = np.random.default_rng(0).standard_normal(SHAPE)
    frame = pd.DataFrame(A).add_prefix("f")
    with tempfile.TemporaryDirectory() as folder:
        binary, text = Path(folder, "A.npy"), Path(folder, "A.csv")
        np.save(binary, A)
        np.save(binary.with_name("y.npy"), A[:, :3].sum(1))
        for name, index in (("plain", False), ("with an index", True)):
            frame.to_csv(text, index=index)
            times, peers = [], []
            for _ in range(3):
                base, ours = in_new_process(command, binary), in_new_process(command, text)
                times.append(ours[0] - base[0])
                peers.append(in_new_process(with_pandas, text))
            added, peer = statistics.median(times), statistics.median(peers)
            size, memory = text.stat().st_size / 1e6, (ours[1] - base[1]) * 2**30 / A.nbytes
            row(name, f"{size:.0f} MB", f"{added:.1f} s", f"{peer / added:.2f}", f"{memory:.2f}")
