"""Distilling a pretrained image model from loaders of 224 × 224 images: the peak memory, and the error.

The members are three short fine-tunes of timm's MobileNetV3-Small (Howard et al., 2019), which is downloaded, and
needs `pip install timm`. The images are scikit-learn's digits (Alpaydin and Kaynak, 1998), enlarged and shifted.
"""

import tempfile
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import torchquant as tq
from experiments.measure import command_line, in_new_process, print_table, private_megabytes, watched

SIDE, SHIFT, MEMBERS = 224, 16, 3
TRAINED, TESTED = range(1500), range(1500, 1797)


class Digits(Dataset):
    def __init__(self, among: range, count: int) -> None:
        images, labels = load_digits(return_X_y=True)
        self.images, self.labels = torch.tensor(images[among]).float().view(-1, 1, 1, 8, 8) / 8 - 1, labels[among]
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        index %= len(self.labels)
        image = nn.functional.interpolate(self.images[index], SIDE + SHIFT, mode="bilinear")[0]
        top, left = torch.randint(SHIFT, (2,)).tolist()
        return image[:, top : top + SIDE, left : left + SIDE].expand(3, -1, -1), self.labels[index]


def network() -> nn.Module:
    import timm

    return timm.create_model("mobilenetv3_small_100.lamb_in1k", pretrained=True, num_classes=10)


def fine_tuned(seed: int, steps: int) -> dict[str, Tensor]:
    torch.manual_seed(seed)
    model, data = network().train(), Digits(TRAINED, len(TRAINED))
    optimiser = torch.optim.AdamW(model.parameters(), 1e-3)
    for _, (x, y) in zip(range(steps), DataLoader(data, 16, shuffle=True), strict=False):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimiser.step()
    torch.optim.swa_utils.update_bn(DataLoader(Digits(TRAINED, 96), 32), model)
    return model.state_dict()


@torch.no_grad()
def distilled(files: list[Path], count: int) -> list:
    """Take enough steps for one epoch, and judge the result on images that were in no loader."""
    torch.manual_seed(0)
    model, loader, results = network(), DataLoader(Digits(TRAINED, count), 32, shuffle=True), []
    options = {"inputs": loader, "output": "logits", "distil": count // 22, "vary": "head"}
    before = private_megabytes()
    _, peak = watched(lambda: results.append(tq.compress_ensemble(model, files, MEMBERS, **options)))
    (small,), everyone = results, tq.Ensemble(model, files, output="logits")
    batches = [(everyone(x).softmax(-1), small.predict(x)) for x, _ in DataLoader(Digits(TESTED, len(TESTED)), 32)]
    each, ours = (torch.cat(parts, -2) for parts in zip(*batches, strict=True))
    whole = each.mean(0)
    errors = (float(torch.xlogy(whole, whole / other).sum(1).mean()) for other in (each[small.indices[0]], ours))
    return [count, options["distil"], peak - before, *errors]


if __name__ == "__main__":
    quick = command_line(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{seed}.pt") for seed in range(MEMBERS)]
        for seed, file in enumerate(files):
            torch.save(fine_tuned(seed, 1 if quick else 20), file)
        rows = (in_new_process(distilled, files, count) for count in ([66] if quick else [1000, 4000]))
        print_table(["images", "steps", "MB", "KL of one member", "KL of the heads"], rows)
