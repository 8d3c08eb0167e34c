"""Heads on one trunk, judged on labels, beside what a user could write in ten lines of torch.

Ten residual networks with BatchNorm learn eight classes of MNIST-1D (Greydanus and Kobak, 2024). The other two classes
are the strange inputs. Each method has a temperature, fitted to 1,000 labels.
"""

import copy
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchquant as tq
from experiments.measure import command_line, print_table

CLASSES, MEMBERS, SEEDS = 8, 10, 4
COLUMNS = ["NLL, no temperature", "NLL", "calibration", "AUROC", "KL", "processor seconds"]

# This maps inputs to every member's or head's probabilities.
Predictor = Callable[[Tensor], Tensor]


def layer(inputs: int, outputs: int, width: int, stride: int) -> tuple[nn.Module, nn.Module]:
    return nn.Conv1d(inputs, outputs, width, stride, width // 2, bias=False), nn.BatchNorm1d(outputs)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.main = nn.Sequential(*layer(inputs, outputs, 3, 2), nn.ReLU(), *layer(outputs, outputs, 3, 1))
        self.skip = nn.Sequential(*layer(inputs, outputs, 1, 2))

    def forward(self, x: Tensor) -> Tensor:
        return (self.main(x) + self.skip(x)).relu()


def network() -> nn.Sequential:
    trunk = *layer(1, 16, 3, 1), nn.ReLU(), Block(16, 16), Block(16, 32), nn.AdaptiveAvgPool1d(1), nn.Flatten()
    return nn.Sequential(*trunk, nn.Linear(32, CLASSES))


def trained(model: nn.Module, x: Tensor, targets: Tensor, steps: int, batch: int) -> nn.Module:
    optimiser = torch.optim.AdamW(model.train().parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=steps)
    for rows in torch.randint(len(x), (steps, batch)):
        optimiser.zero_grad()
        cross_entropy(model(x[rows]).view(-1, CLASSES), targets[rows].view(-1, CLASSES)).backward()
        optimiser.step()
        schedule.step()
    return model.eval()


def ten_lines(members: list[nn.Module], probe: Tensor, steps: int) -> Predictor:
    """One trunk with a head for each member, trained to give that member's probabilities on mixed, noisy probes."""
    student = copy.deepcopy(members[0])
    student[-1] = nn.Linear(32, CLASSES * MEMBERS)
    student[-1].load_state_dict({k: torch.cat([v] * MEMBERS) for k, v in members[0][-1].state_dict().items()})
    mixed = torch.lerp(*probe[torch.randint(len(probe), (2, 10_000))], torch.rand(10_000, 1, 1) / 2)
    x = torch.cat([probe] * (10_000 // len(probe)) + [mixed + 0.3 * probe.std() * torch.randn_like(mixed)])
    with torch.no_grad():
        targets = torch.cat([torch.stack([m(part).softmax(-1) for m in members], 1) for part in x.split(500)])
    trained(student, x, targets, steps, 128)
    return lambda x: student(x).view(-1, MEMBERS, CLASSES).transpose(0, 1).softmax(-1)


def problem(seed: int, steps: int) -> dict:
    from mnist1d.data import get_dataset_args, make_dataset

    arguments = get_dataset_args()
    arguments.num_samples = 8000
    data = make_dataset(arguments)
    x, y = (torch.tensor(np.concatenate([data[name], data[f"{name}_test"]])) for name in "xy")
    torch.manual_seed(seed)
    x, known = x.float()[:, None], (y < CLASSES).nonzero()[:, 0]
    train, valid, test = known[torch.randperm(len(known))].tensor_split([1500, 2500])
    members = [trained(network(), x[train], torch.eye(CLASSES)[y[train]], steps, 64) for _ in range(MEMBERS)]
    parts = {"probe": x[torch.cat([train, valid])], "valid": (x[valid], y[valid]), "test": (x[test], y[test])}
    states = [member.state_dict() for member in members]
    return parts | {"strange": x[y >= CLASSES], "members": states, "rng": torch.get_rng_state()}


def entropy(chances: Tensor) -> Tensor:
    return torch.special.entr(chances).sum(-1)


@torch.no_grad()
def scores(predictor: Predictor, temperature: float | None, task: dict, whole: Tensor) -> list[float]:
    """AUROC is for telling strange inputs from test inputs, by entropy or mutual information, whichever is better."""
    (x, labels), (valid, valid_labels) = task["test"], task["valid"]
    if temperature is None:
        logs = predictor(valid).mean(0).log()
        temperature = min(torch.logspace(-0.7, 0.7, 100), key=lambda t: cross_entropy(logs / t, valid_labels))
    each = predictor(torch.cat([x, task["strange"]]))
    mean = each.mean(0)
    tempered = (mean.log() / temperature).softmax(-1)
    confidence, guesses = tempered[: len(x)].max(1)
    gaps = torch.bincount((10 * confidence).long().clamp_max(9), (guesses == labels).float() - confidence)
    signals = entropy(tempered), entropy(mean) - entropy(each).mean(0)
    area = max(roc_auc_score(torch.arange(len(mean)) >= len(x), signal) for signal in signals)
    likelihoods = (cross_entropy(chances[: len(x)].log(), labels) for chances in (mean, tempered))
    divergence = torch.xlogy(whole, whole / mean[: len(x)]).sum(1).mean()
    return [*map(float, likelihoods), float(gaps.abs().sum()) / len(x), area, float(divergence)]


def one_seed(task: dict, seed: int, quick: bool) -> dict[str, list[float]]:
    members = [network().eval() for _ in task["members"]]
    for member, state in zip(members, task["members"], strict=True):
        member.load_state_dict(state)
    torch.set_rng_state(task["rng"])

    def ours() -> tuple[Predictor, float]:
        options = {"inputs": task["probe"], "validation": task["valid"], "distil": 3 if quick else True, "seed": seed}
        small = tq.compress_ensemble(network(), members, MEMBERS, output="logits", vary="head", **options)
        return lambda x: small(x).softmax(-1), small.temperature

    def everyone(x: Tensor) -> Tensor:
        return torch.stack([member(x).softmax(-1) for member in members])

    methods = {
        "all ten": lambda: (everyone, None),
        "one": lambda: (lambda x: members[0](x).softmax(-1)[None], None),
        "ten lines": lambda: (ten_lines(members, task["probe"], 5 if quick else 2000), None),
        "torchquant": ours,
    }
    with torch.no_grad():
        whole = everyone(task["test"][0]).mean(0)
    rows = {}
    for name, method in methods.items():
        start = time.process_time()
        predictor, temperature = method()
        seconds = time.process_time() - start
        rows[name] = [*scores(predictor, temperature, task, whole), seconds]
    return rows


def main(quick: bool, folder: Path) -> None:
    results = defaultdict(list)
    for seed in range(1 if quick else SEEDS):
        file = folder / f"images{seed}.pt"
        if not file.exists():
            torch.save(problem(seed, 5 if quick else 500), file)
        for name, row in one_seed(torch.load(file), seed, quick).items():
            results[name].append(row)
            print(f"seed {seed}, {name}:", *(f"{value:.4f}" for value in row), flush=True)
    means = ([name, *(f"{value:.4f}" for value in np.mean(rows, axis=0))] for name, rows in results.items())
    print_table(["method", *COLUMNS], means)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--members", type=Path, help="a folder in which to keep the trained members between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(arguments.quick, arguments.members or Path(temporary))
