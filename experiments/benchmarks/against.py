"""This checkout's speed beside another's, such as a release unpacked by `git archive`. Two processes take turns."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from experiments.measure import REST_SECONDS, print_table

# Each makes a call that returns something to compare. They use only what every release has.
CASES = {
    "greedy KSD, 1000 of 200,000 × 4": "greedy(200_000, 4, 1000, 1.0)",
    "the same, median lengthscale": "greedy(200_000, 4, 1000, 'median')",
    "greedy KSD, 500 of 200,000 × 38": "greedy(200_000, 38, 500, 1.0)",
    "greedy KSD, 1000 of 2,000,000 × 4": "greedy(2_000_000, 4, 1000, 1.0)",
    "`mmd` and its gradient, 512 × 128, float32": "loss(512, 128, torch.float32)",
    "`mmd` and its gradient, 4096 × 10, float64": "loss(4096, 10, torch.float64)",
}
PROGRAM = """
import sys, time, numpy as np, torch, torchquant as tq

def greedy(n, d, size, lengthscale):
    x = np.random.default_rng(0).standard_normal((n, d))
    quantiser, scores = tq.Quantiser(tq.SteinKernel(tq.IMQKernel(lengthscale))), -x
    return lambda: hash(tuple(quantiser(x, size, scores=scores).indices.tolist()))

def loss(n, d, dtype):
    x, y = torch.from_numpy(np.random.default_rng(0).standard_normal((2, n, d))).to(dtype)
    x, kernel = (x + 0.25).requires_grad_(), tq.GaussianKernel(d**0.5)
    return lambda: [f"{torch.autograd.grad(tq.mmd(x, y, kernel), x)[0].norm():.3e}" for _ in range(10)][0]

calls = {}
for case in sys.stdin:
    calls = {case: calls.get(case) or eval(case)}
    start = time.perf_counter()
    result = calls[case]()
    print(time.perf_counter() - start, result, flush=True)
"""


def started_in(folder: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=folder, env=environment, **pipes)


def run(process: subprocess.Popen, case: str) -> tuple[float, str]:
    time.sleep(REST_SECONDS)
    print(case, file=process.stdin, flush=True)
    seconds, result = process.stdout.readline().split()
    return float(seconds), result


def row(name: str, processes: list[subprocess.Popen], turns: int):
    theirs, ours = (run(process, CASES[name])[1] for process in processes)
    seconds = np.array([[run(process, CASES[name])[0] for process in processes] for _ in range(turns)])
    least, middle, most = np.quantile(seconds[:, 0] / seconds[:, 1], [0, 0.5, 1]).tolist()
    return (
        name,
        *np.median(seconds, 0).tolist(),
        middle,
        f"{least:.2f} to {most:.2f}",
        "yes" if theirs == ours else "no",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="which holds the other checkout's torchquant")
    parser.add_argument("--turns", type=int, default=9)
    arguments = parser.parse_args()
    if not (arguments.folder / "torchquant").is_dir():
        parser.error(f"{arguments.folder} has no torchquant folder in it")
    with started_in(arguments.folder.resolve()) as other, started_in(Path(__file__).parents[2]) as this:
        header = ["work", "its seconds", "our seconds", "speed-up", "over the turns", "same result"]
        print_table(header, (row(name, [other, this], arguments.turns) for name in CASES))
