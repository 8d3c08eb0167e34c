"""Compress 1000 SGHMC networks for the digits, and judge them on inputs neither trained on nor probed."""

from collections import defaultdict
from functools import partial

import numpy as np
import torch
from torch import nn

import torchquant as tq
from examples.digits import EVERY, WARMUP, classifier, divergence, sghmc, split_digits
from experiments.measure import command_line, print_table, private_megabytes, timed

RANDOM_SUBSETS = 30
CALIBRATION_BINS = 10
_QUALITIES = ["KL", "accuracy", "NLL", "calibration error"]


def qualities(small: torch.Tensor, full: torch.Tensor, labels: torch.Tensor) -> list[float]:
    confidence, guesses = small.max(1)
    right, bins = (guesses == labels).float(), (confidence * CALIBRATION_BINS).long().clamp(max=CALIBRATION_BINS - 1)
    calibration = torch.zeros(CALIBRATION_BINS).index_add(0, bins, right - confidence).abs().sum() / len(labels)
    values = divergence(full, small).mean(), right.mean(), nn.functional.nll_loss(small.log(), labels), calibration
    return [float(value) for value in values]


def one_seed(seed: int, count: int, sizes: list[int], results: dict) -> None:
    torch.manual_seed(seed)
    (images, labels), (probe, _), (test, answers) = split_digits(seed)
    model, members = classifier(), []
    callbacks = {m: tq.EnsembleCallback(model, m, inputs=probe, output="logits") for m in sizes}
    for step in sghmc(model, images, labels, WARMUP + EVERY * count):
        if step > WARMUP and step % EVERY == 0:
            members.append(nn.utils.parameters_to_vector(model.parameters()).detach())
            for callback in callbacks.values():
                callback.step()

    def log_posterior(parameters):
        logits = torch.func.functional_call(model, parameters, images)
        prior = sum(values.square().sum() for values in parameters.values()) / 2
        return -nn.functional.cross_entropy(logits, labels, reduction="sum") - prior

    subset = partial(tq.Ensemble, model, members, output="logits")
    compress = partial(tq.compress_ensemble, model, members, inputs=probe, output="logits")
    by_weights = tq.adapters.from_networks(model, members, log_posterior=log_posterior)
    full_seconds, full = timed(partial(subset().predict, test), 3)
    for m in sizes:
        methods = {
            "random subset": [subset(indices=torch.randperm(count)[:m]) for _ in range(RANDOM_SUBSETS)],
            "every k-th": [subset(indices=(2 * torch.arange(m) + 1) * count // (2 * m))],
            "KSD on the weights": [subset(indices=tq.Quantiser(tq.SteinKernel(tq.IMQKernel()))(by_weights, m).indices)],
            "`EnsembleCallback`": [callbacks[m].ensemble()],
            "`compress_ensemble`": [compress(m)],
            "with `optimise_weights=True`": [compress(m, optimise_weights=True)],
        }
        for name, ensembles in methods.items():
            results[name, m].append(np.mean([qualities(e.predict(test), full, answers) for e in ensembles], axis=0))
        results["speed-up", m].append(
            full_seconds / timed(partial(methods["`compress_ensemble`"][0].predict, test), 9)[0]
        )
    results["all"].append(qualities(full, full, answers))


def callback_memory(snapshots: int):
    model = classifier()
    callback = tq.EnsembleCallback(model, 20, inputs=split_digits(0)[1][0], output="logits")
    for step in sghmc(model, *split_digits(0)[0], snapshots):
        callback.step()
        if step in (snapshots // 10, snapshots // 2, snapshots):
            yield step, callback.held, private_megabytes()


def main(quick: bool) -> None:
    seeds, count, sizes = (1, 30, [3]) if quick else (8, 1000, [5, 10, 20, 50])
    print_table(["snapshots", "networks held", "process memory, MB"], callback_memory(10 * count))
    results = defaultdict(list)
    for seed in range(seeds):
        one_seed(seed, count, sizes, results)
    names = list(dict.fromkeys(key[0] for key in results if key != "all" and key[0] != "speed-up"))

    def relative(name: str, m: int) -> str:
        return f"{np.exp(np.log(np.divide(results[name, m], results['random subset', m])[:, 0]).mean()):.2f}"

    rows = [[name, *(relative(name, m) for m in sizes)] for name in names]
    rows.append(
        [f"prediction speed-up over all {count}", *(f"{np.median(results['speed-up', m]):.0f}×" for m in sizes)]
    )
    print_table(["KL relative to a random subset", *(f"{m} members" for m in sizes)], rows)
    rows = [[name, m, *np.mean(results[name, m], axis=0)] for m in sizes for name in names[:5]]
    print_table(["method", "members", *_QUALITIES], [*rows, ["all", count, *np.mean(results["all"], axis=0)]])


if __name__ == "__main__":
    main(command_line(__doc__).parse_args().quick)
