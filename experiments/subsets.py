"""Two uses of a subset in which k-means is as good: the rows that a classifier replays, and a GP's inducing points.

The digits are scikit-learn's, from Alpaydin and Kaynak (1998).
"""

import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_friedman1
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import train_test_split

import torchquant as tq
from experiments.measure import command_line, print_table


def subsets(rows: np.ndarray, size: int, seed: int) -> list[np.ndarray]:
    """Random rows, the centres of k-means, and our rows."""
    return [
        np.random.default_rng(seed).choice(rows, size, replace=False),
        KMeans(size, n_init=3, random_state=seed).fit(rows).cluster_centers_,
        tq.Quantiser(tq.GaussianKernel(), unique=True, refine=2)(rows, size).points.numpy(),
    ]


def replay(seed: int) -> list[float]:
    """A classifier learns the digits 5 to 9 from all their images, and 0 to 4 from a buffer of five images each."""
    x, test_x, y, test_y = train_test_split(*load_digits(return_X_y=True), test_size=0.3, random_state=seed)
    errors = []
    for buffer in zip(*(subsets(x[y == digit], 5, seed) for digit in range(5)), strict=True):
        rows, labels = np.concatenate([*buffer, x[y > 4]]), np.concatenate([np.arange(5).repeat(5), y[y > 4]])
        model = LogisticRegression(max_iter=1000, class_weight="balanced").fit(rows / 16, labels)
        errors.append(1 - model.score(test_x / 16, test_y))
    return errors


def inducing(seed: int) -> list[float]:
    """The mean of a sparse GP with 50 inducing points is ridge regression on their Nyström features."""
    x, test_x, y, test_y = train_test_split(*make_friedman1(3000, 5, noise=0.5, random_state=seed), random_state=seed)
    maps = [Nystroem(gamma=0.5, n_components=50).fit(points).transform for points in subsets(x, 50, seed)]
    return [np.mean((Ridge(1e-3).fit(own(x), y).predict(own(test_x)) - test_y) ** 2) ** 0.5 for own in maps]


if __name__ == "__main__":
    seeds = range(2 if command_line(__doc__).parse_args().quick else 10)
    table = []
    for name, job in (("Replay buffer: test error", replay), ("Inducing points: test RMSE", inducing)):
        table.append([name, *(f"{own.mean():.3f} ± {own.std(ddof=1):.3f}" for own in np.array([*map(job, seeds)]).T)])
    print_table(["", "random rows", "k-means", "torchquant"], table)
