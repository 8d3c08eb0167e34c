"""Sample LoRA adapters of a small BERT with SGLD, save each as a PEFT folder, and keep 5 of them.

Needs transformers and peft. Nothing is downloaded.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import peft
import torch
import transformers

import torchquant as tq

KEPT, CLASSES, WORDS, LENGTH = 5, 3, 12, 8
STEP, BATCH = 2e-4, 32
WARMUP, EVERY = 150, 10


def sentences(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Each word belongs to a topic. Most of a sentence's words are of one topic, which is its label."""
    labels = torch.randint(CLASSES, (count,))
    topics = torch.where(torch.rand(count, LENGTH) < 0.5, labels[:, None], torch.randint(CLASSES, (count, LENGTH)))
    return topics + CLASSES * torch.randint(WORDS // CLASSES, (count, LENGTH)), labels


def classifier() -> peft.PeftModel:
    """A random backbone stands in for a pretrained one. Only the adapters and the last layer can change."""
    sizes = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 128}
    config = transformers.BertConfig(vocab_size=1000, num_labels=CLASSES, initializer_range=0.1, **sizes)
    backbone = transformers.BertForSequenceClassification(config)
    return peft.get_peft_model(backbone, peft.LoraConfig(task_type="SEQ_CLS", r=2, lora_alpha=2)).eval()


def sgld(model: peft.PeftModel, tokens: torch.Tensor, labels: torch.Tensor, steps: int) -> Iterator[int]:
    """Stochastic-gradient Langevin dynamics (Welling and Teh, 2011), with a normal prior of variance 0.1."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for step in range(1, steps + 1):
        batch = torch.randint(len(labels), (BATCH,))
        loss = model(input_ids=tokens[batch], labels=labels[batch]).loss * len(labels)
        gradients = torch.autograd.grad(loss, trained)
        with torch.no_grad():
            for parameter, gradient in zip(trained, gradients, strict=True):
                parameter += torch.randn_like(parameter) * (2 * STEP) ** 0.5 - STEP * (gradient + 10 * parameter)
        yield step


def divergence(full: torch.Tensor, small: torch.Tensor) -> torch.Tensor:
    """KL(full ‖ small) at each input."""
    return (torch.xlogy(full, full) - torch.xlogy(full, small)).sum(-1)


def megabytes(module: torch.nn.Module, file: Path) -> float:
    torch.save(module.state_dict(), file)
    return file.stat().st_size / 1e6


def main(count: int, folder: Path) -> None:
    torch.manual_seed(0)
    train, (probe, _), (test, labels) = sentences(300), sentences(200), sentences(300)
    model, members = classifier(), []
    for step in sgld(model, *train, WARMUP + EVERY * count):
        if step > WARMUP and step % EVERY == 0:
            members.append(folder / f"adapter-{step}")
            model.save_pretrained(members[-1])

    full = tq.Ensemble(model, members, output="logits").predict(input_ids=test)
    every_kth = tq.Ensemble(model, members[:: count // KEPT][:KEPT], output="logits")
    compressed = tq.compress_ensemble(model, members, KEPT, inputs={"input_ids": probe}, output="logits")
    for name, ensemble in [("every k-th", every_kth), ("compress_ensemble", compressed)]:
        small = ensemble.predict(input_ids=test)
        error, accuracy = divergence(full, small).mean(), (small.argmax(1) == labels).float().mean()
        print(f"{name:18} KL from all {count} adapters {error:.4f}, accuracy {accuracy:.3f}")

    one, kept = megabytes(model, folder / "model.pt"), megabytes(compressed, folder / "ensemble.pt")
    print(f"One model saves as {one:.3f} MB, and the ensemble of {KEPT} as {kept:.3f} MB: {kept / one:.2f} times")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help=f"the number of adapters, at least {KEPT}")
    with tempfile.TemporaryDirectory() as temporary:
        main(parser.parse_args().draws, Path(temporary))
