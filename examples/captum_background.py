"""Choose 32 training images as the background of Captum's DeepLiftShap, in place of all 1,257.

Each background is judged by how far its attributions are from those with the whole training set as the background.
Needs Captum and scikit-learn, whose digits are from Alpaydin and Kaynak (1998).
"""

import argparse
import warnings

import torch
from captum.attr import DeepLiftShap
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import torchquant as tq

SIZE = 32


def stacked(dataset):
    return next(iter(DataLoader(dataset, len(dataset))))


def trained(images, labels):
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(150):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimiser.step()
    return model.eval()


def errors(seed: int) -> dict[str, float]:
    """The norm of each background's error on 20 held-out images, relative to that of the attributions."""
    torch.manual_seed(seed)
    digits = load_digits()
    dataset = TensorDataset(torch.tensor(digits.data / 16).float(), torch.tensor(digits.target))
    training, held_out = random_split(dataset, [1257, 540])
    images, labels = stacked(training)
    model, (inputs, classes) = trained(images, labels), (part[:20] for part in stacked(held_out))

    def attributions(background):
        return DeepLiftShap(model).attribute(inputs.clone().requires_grad_(), background, classes).detach()

    def with_weights(rows, weights):
        """Captum takes no weights, so each row serves in turn. It wants at least two rows in a background."""
        return sum(weight * attributions(row.repeat(2, 1)) for row, weight in zip(rows, weights, strict=True))

    candidates = tq.adapters.from_dataset(training)
    subset = tq.Quantiser(tq.GaussianKernel(), unique=True, refine=2)(candidates, SIZE).points
    clusters = KMeans(SIZE, n_init=3, random_state=seed).fit(images)
    centres, shares = torch.tensor(clusters.cluster_centers_).float(), torch.tensor(clusters.labels_).bincount() / 1257
    weighted = tq.Quantiser(tq.GaussianKernel(), strategy=tq.Recombination())(candidates, SIZE)
    found = {
        "random rows": attributions(images[torch.randperm(len(images))[:SIZE]]),
        "k-means": attributions(centres),
        "torchquant": attributions(stacked(subset)[0]),
        "weighted k-means": with_weights(centres, shares),
        "weighted torchquant": with_weights(stacked(weighted.points)[0], weighted.weights),
    }
    truth = attributions(images)
    return {name: float((values - truth).norm() / truth.norm()) for name, values in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="at least 2")
    warnings.filterwarnings("ignore", "Setting forward, backward hooks")  # Captum says this at every call.
    runs = [errors(seed) for seed in range(parser.parse_args().seeds)]
    print(f"Relative error of the attributions: the mean and standard deviation over {len(runs)} splits")
    for name in runs[0]:
        values = torch.tensor([run[name] for run in runs])
        print(f"{name:20} {values.mean():.3f} {values.std():.3f}")
