"""Greedy MMD of wide float32 embeddings beside plain torch: exactly, by halving, and through landmarks.

The rows are unit vectors in 30 clusters, with a spectrum that decays as that of sentence embeddings does.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchquant as tq
from experiments.measure import in_new_process, print_table, private_megabytes, timed_in_turns, watched

LENGTHSCALE = 0.9  # about what the median heuristic gives
NARROW = 0.45
CLUSTERS = 30


def embeddings(n: int, d: int, part: int = 0) -> torch.Tensor:
    shared, own = torch.Generator().manual_seed(0), torch.Generator().manual_seed(1 + part)
    centres, mixing = 1 + torch.randn(CLUSTERS, d, generator=shared), torch.randn(d, d, generator=shared) / d**0.5
    latent = torch.randn(n, d, generator=own) / torch.arange(1, d + 1) ** 0.7
    return torch.nn.functional.normalize(centres[torch.randint(CLUSTERS, (n,), generator=own)] / 20 + latent @ mixing)


def plain_greedy(x: torch.Tensor, size: int, lengthscale: float) -> list[int]:
    gram = torch.exp(-(torch.cdist(x, x) ** 2) / (2 * lengthscale**2))
    means, sums, chosen = gram.mean(1), torch.zeros(len(x)), []
    for count in range(1, size + 1):
        chosen.append(int((sums - count * means).argmin()))
        sums += gram[chosen[-1]]
    return chosen


def beside_torch(n: int, d: int, size: int, lengthscale: float, landmarks: list[int]):
    x, kernel = embeddings(n, d), tq.GaussianKernel(lengthscale)
    options = {"`Greedy()`": {}, "`KernelThinning()`": {"strategy": tq.KernelThinning()}}
    options |= {f"`landmarks={count}`": {"landmarks": count} for count in landmarks}
    calls = {"plain torch": partial(plain_greedy, x, size, lengthscale)}
    calls |= {name: lambda own=own: tq.Quantiser(kernel, **own)(x, size).indices for name, own in options.items()}
    chosen = {}
    timings = [lambda name=name: chosen.update({name: calls[name]()}) for name in calls]
    seconds = np.median(timed_in_turns(timings, 3 if n < 10_000 else 1), axis=0)

    def varying(indices) -> float:
        points = x[indices].double()
        return float(
            kernel(points).mean() - 2 * torch.exp(-(torch.cdist(points, x.double()) ** 2) / 2 / lengthscale**2).mean()
        )

    constant = float(tq.mmd(x[chosen["plain torch"]], x, kernel)) ** 2 - varying(chosen["plain torch"])
    errors = [(varying(indices) + constant) ** 0.5 for indices in chosen.values()]
    for name, time, error in zip(calls, seconds, errors, strict=True):
        yield f"{n:,} × {d}", lengthscale, name, time, seconds[0] / time, f"{error / errors[0]:.3f}"


def from_a_map(path: Path, size: int, landmarks: int | None) -> list[float]:
    """Warm seconds, and the peak megabytes above the imports."""
    x, quantiser = np.load(path, mmap_mode="r"), tq.Quantiser(tq.GaussianKernel(LENGTHSCALE), landmarks=landmarks)
    quantiser(x[:3000], 3)
    before = private_megabytes()
    seconds, peak = watched(lambda: quantiser(x, size))
    return [seconds, peak - before]


def growth(cases: list[tuple[int, int | None]], d: int, size: int):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.npy"
        for n, landmarks in cases:
            rows = np.lib.format.open_memmap(path, "w+", np.float32, (n, d))
            for start in range(0, n, 50_000):
                rows[start : start + 50_000] = embeddings(min(50_000, n - start), d, start)
            rows.flush()
            del rows
            yield f"{n:,} × {d}", landmarks or "none", *in_new_process(from_a_map, path, size, landmarks)


def main(quick: bool) -> None:
    cases = [(5000, 768, 200, LENGTHSCALE, []), (20_000, 384, 200, LENGTHSCALE, [256, 1024])]
    cases = [(600, 64, 10, LENGTHSCALE, [128])] if quick else [*cases, (20_000, 384, 200, NARROW, [1024])]
    header = ["rows", "lengthscale", "method", "seconds", "speed over plain torch's", "MMD over its"]
    print_table(header, (row for case in cases for row in beside_torch(*case)))
    sizes = [(3000, 128)] if quick else [(5000, None), (50_000, None), (100_000, 1024), (1_000_000, 1024)]
    print_table(["memory map", "landmarks", "seconds", "MB"], growth(sizes, 64 if quick else 384, 10 if quick else 200))
