"""One small recording, and the ways to write it down."""

import numpy as np

ROWS = 40
TIME = np.round(0.25 * np.arange(ROWS), 2)
VELOCITY = np.round(np.random.default_rng(5).normal(size=(ROWS, 2)), 6)


def lines(separator=",", header=("t", "vx", "vy"), time=TIME, velocity=VELOCITY):
    rows = [
        separator.join([f"{t:.6g}", *(f"{v:.6f}" for v in row)])
        for t, row in zip(time, velocity, strict=True)
    ]
    return [separator.join(header), *rows] if header else rows


def save(folder, content, name="data.csv", encoding="utf-8"):
    if isinstance(content, list):
        content = "\n".join(content) + "\n"
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return path


def assert_is_the_sample(data, rows=ROWS):
    np.testing.assert_allclose(data["velocity"], VELOCITY[:rows], rtol=1e-14)
    np.testing.assert_allclose(data["time"], TIME[:rows])
    assert data.attrs["interval"] == 0.25
    assert not data["segment"].any()


def lengths(data):
    return np.bincount(data["segment"].values).tolist()
