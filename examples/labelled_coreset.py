"""Choose a few labelled digits to train on, with a product of a kernel on the pixels and a kernel on the label.

The product compares images only within a class, so the coreset matches both the share of each class and its images.
Needs scikit-learn, whose digits are from Alpaydin and Kaynak (1998).
"""

import argparse

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import torchquant as tq

ON_PIXELS = tq.GaussianKernel().on_columns(slice(0, -1))
# Classes have no order, so this lengthscale is short enough to give 1 for equal labels and all but 0 for any others.
ON_LABEL = tq.GaussianKernel(0.1).on_columns(-1)


def subsets(images: np.ndarray, labels: np.ndarray, size: int, seed: int) -> dict[str, np.ndarray]:
    """The rows that each method would train on."""
    labelled = np.column_stack([images, labels])
    rows = np.arange(len(labels))
    return {
        "random": train_test_split(rows, train_size=size, random_state=seed)[0],
        "stratified": train_test_split(rows, train_size=size, random_state=seed, stratify=labels)[0],
        "pixels alone": tq.Quantiser(ON_PIXELS, unique=True)(labelled, size).indices.numpy(),
        "pixels * label": tq.Quantiser(ON_PIXELS * ON_LABEL, unique=True)(labelled, size).indices.numpy(),
        "all the rows": rows,
    }


def accuracies(size: int, seed: int) -> dict[str, float]:
    """Of a classifier trained on each subset, on digits that played no part in choosing it."""
    images, labels = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(images / 16, labels, test_size=0.3, random_state=seed)
    return {
        name: LogisticRegression(max_iter=1000).fit(images[rows], labels[rows]).score(test_images, test_labels)
        for name, rows in subsets(images, labels, size, seed).items()
    }


def main(size: int, seeds: int) -> None:
    runs = [accuracies(size, seed) for seed in range(seeds)]
    results = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    print(f"Test accuracy from {size} rows: the mean and standard deviation over {seeds} splits")
    for name, values in results.items():
        print(f"{name:15} {values.mean():.3f} {values.std(ddof=1):.3f}")
    for name in ("random", "stratified", "pixels alone"):
        wins = (results["pixels * label"] > results[name]).sum()
        print(f"The product beats {name} in {wins} of {seeds}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50, help="at least 10, for one digit of each class")
    parser.add_argument("--seeds", type=int, default=20, help="at least 2")
    arguments = parser.parse_args()
    main(arguments.size, arguments.seeds)
