"""Distilled ensembles beside their baselines, on inputs that were neither trained on nor probed."""

from collections import defaultdict
from functools import partial

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

import torchquant as tq
from examples.digits import divergence
from experiments.distillation.tasks import TASKS, Task, signals
from experiments.measure import command_line, print_table
from torchquant.adapters.networks import read_probed
from torchquant.ensembles.chosen import choose
from torchquant.ensembles.distillation.teacher import learn_from
from torchquant.ensembles.distillation.training import as_steps, distilled
from torchquant.networks.heads import Reading, entropy

SEEDS = (10, 11, 12)  # the constants were chosen on others
RANDOM_SUBSETS = 50
COLUMNS = ["centre", "spread", "shifted centre", "AUROC", "worth"]


class Judge:
    """Compares `[m, inputs, ...]` predictions, on the test inputs and then the shifted ones, with all the members'."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.shifted = torch.arange(2 * len(task.test)) >= len(task.test)
        self.everyone = self.predictions(tq.Ensemble(task.model, task.members, output=task.output))
        self.mean, self.spread = self.moments(self.everyone)
        count = len(task.members)
        self.sizes = np.unique(np.geomspace(1, 0.9 * count, 25).astype(int))
        self.random_centres = [self.random(size)[0] for size in self.sizes]

    def predictions(self, ensemble: tq.Ensemble) -> Tensor:
        outputs = ensemble(torch.cat([self.task.test, self.task.shifted]))
        return outputs[..., 0] if self.task.output == "regression" else outputs.softmax(-1)

    def moments(self, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """The spread is mutual information, or a regression's standard deviation."""
        mean = predictions.mean(0)
        if self.task.output == "regression":
            return mean, predictions.std(0, correction=0)
        return mean, entropy(mean) - entropy(predictions).mean(0)

    def __call__(self, predictions: Tensor) -> np.ndarray:
        mean, spread = self.moments(predictions)
        if self.task.output == "regression":
            centres, spreads = ((mean - self.mean) / self.spread).square(), (spread / self.spread - 1).abs()
        else:
            centres, spreads = divergence(self.mean, mean), (spread - self.spread).abs()
        errors = centres[~self.shifted].mean(), spreads[~self.shifted].mean(), centres[self.shifted].mean()
        return np.array([*errors, roc_auc_score(self.shifted, spread)])

    def random(self, size: int) -> np.ndarray:
        subsets = (torch.randperm(len(self.everyone))[:size] for _ in range(RANDOM_SUBSETS))
        return np.mean([self(self.everyone[subset]) for subset in subsets], axis=0)

    def worth(self, centre: float) -> float:
        """The size of a random subset with this error."""
        return float(np.exp(np.interp(-np.log(centre), -np.log(self.random_centres), np.log(self.sizes))))


def distil_from(task: Task, starts: list[Tensor], distil: bool | int) -> list[tq.Ensemble]:
    """The training of `compress_ensemble`, from other members than it would choose."""
    members, prober = read_probed(task.model, task.members, task.probes, Reading(task.output))
    teacher, coordinates = learn_from(members, prober, seed=0, progress=False)
    ensembles = []
    for indices in starts:
        weights = torch.full((len(indices),), 1 / len(indices))
        options = {"steps": as_steps(distil), "seed": 0, "progress": False}
        moved = distilled(choose(members, indices), weights, prober, teacher, coordinates, **options)
        ensembles.append(tq.Ensemble(task.model, moved.stack.in_full(), output=task.output))
    return ensembles


def by_callback(task: Task, size: int, distil: bool | int) -> tq.Ensemble:
    callback = tq.EnsembleCallback(task.model, size, inputs=task.probes, output=task.output, distil=distil)
    for member in task.members:
        nn.utils.vector_to_parameters(member.clone(), task.model.parameters())
        callback.step()
    return callback.ensemble()


@torch.no_grad()
def one_seed(task: Task, sizes: list[int], distil: bool | int, results: dict) -> None:
    judge = Judge(task)
    count = len(task.members)
    compress = partial(tq.compress_ensemble, task.model, task.members, inputs=task.probes, output=task.output)
    single, *from_random = distil_from(task, [torch.randperm(count)[:size] for size in [1, *sizes]], distil)
    for size, moved_random in zip(sizes, from_random, strict=True):
        methods = {
            "every k-th": judge.everyone[(2 * torch.arange(size) + 1) * count // (2 * size)],
            "chosen": judge.predictions(compress(size)),
            "chosen and distilled": judge.predictions(compress(size, distil=distil)),
            "random and distilled": judge.predictions(moved_random),
        }
        if size == sizes[0]:
            methods["callback, distilled"] = judge.predictions(by_callback(task, size, distil))
            methods["one distilled network"] = judge.predictions(single)
        random = judge.random(size)
        for name, errors in {
            "random subset": random,
            **{name: judge(found) for name, found in methods.items()},
        }.items():
            results[size, name].append([*errors[:3] / random[:3], errors[3], judge.worth(errors[0])])
    results[count, "all"].append([0, 0, 0, judge(judge.everyone)[3], count])


def main(quick: bool, only: str | None = None) -> None:
    seeds, count, sizes, distil = (SEEDS[:1], 12, [2], 3) if quick else (SEEDS, 800, [5, 20], True)
    for name, build in TASKS.items():
        if only not in (None, build.__name__):
            continue
        results = defaultdict(list)
        for seed in seeds[: 2 if build is signals else None]:  # the CNN is slow
            one_seed(build(seed, count), sizes, distil, results)
        print(f"\n{name}")
        rows = ([*key, *map(float, np.mean(values, axis=0))] for key, values in results.items())
        print_table(["members", "method", *COLUMNS], rows)
        worst = {size: np.max(results[size, "chosen and distilled"], axis=0)[:3].round(2).tolist() for size in sizes}
        print(f"\nThe worst seed's errors when chosen and distilled, by size: {worst}")


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--only", choices=[build.__name__ for build in TASKS.values()])
    arguments = parser.parse_args()
    main(arguments.quick, arguments.only)
