"""A pretrained language model is fine-tuned on two ranks under `torchrun`, which also runs this file as its program."""

import copy
import os
import socket
import subprocess
import sys
from pathlib import Path

import peft
import torch
import torch.distributed as dist
import transformers
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from torch.distributed.fsdp import fully_shard
from torch.testing import assert_close

import torchquant as tq

NAME = "distilbert/distilgpt2"
TOKENS = torch.randint(1000, (16, 6), generator=torch.Generator().manual_seed(0))
PROBES = {"input_ids": TOKENS[:4]}
STEPS = 6


def pretrained():
    """Its embeddings are tied, and only its adapters are trained."""
    torch.manual_seed(0)
    model = transformers.AutoModelForCausalLM.from_pretrained(NAME, n_layer=2)
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=["c_attn"], fan_in_fan_out=True))


def watch(model):
    return tq.EnsembleCallback(model, 2, inputs=[PROBES], output="logits", capacity=4)


def outcome(callback):
    ensemble = callback.ensemble()
    return ensemble.indices, ensemble(**PROBES)[..., :100]


def main(folder):
    dist.init_process_group("gloo")
    model, mesh = pretrained(), dist.init_device_mesh("cpu", (2,))
    callback = watch(model)
    for part in (*model.transformer.h, model):
        fully_shard(part, mesh=mesh)
    optimiser, states = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01), []
    tokens = TOKENS.chunk(2)[dist.get_rank()]
    for _ in range(STEPS):
        optimiser.zero_grad()
        model(tokens, labels=tokens).loss.backward()
        optimiser.step()
        callback.step()
        options = StateDictOptions(full_state_dict=True, ignore_frozen_params=True)
        states.append(copy.deepcopy(get_model_state_dict(model, options=options)))
    torch.save((outcome(callback), callback.held, states), folder / f"{dist.get_rank()}.pt")
    dist.destroy_process_group()


def torchrun(program, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = ["--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address, program, folder]
    subprocess.run(command, cwd=folder, env=environment, check=True, timeout=900)


def test_the_guides_recipe(tmp_path):
    guide = (Path(__file__).parents[2] / "docs/ensembles.md").read_text(encoding="utf-8")
    recipe = guide.partition("## On many devices")[2].split("```")[1].removeprefix("python")
    ending = "    torch.save(ensemble.draws, os.environ['RANK'] + '.pt')"
    (tmp_path / "train.py").write_text(f"import os\n{recipe}{ending}")
    torchrun("train.py", tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_close(first, second, rtol=0, atol=0)
    assert first["weight"].shape == (5, 3, 4)


def test_two_sharded_ranks_give_the_ensemble_of_one_process(tmp_path):
    callback = watch(pretrained())
    torchrun(__file__, tmp_path)
    (first, _, states), (second, held, _) = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for state in states:
        assert not callback.model.load_state_dict(state, strict=False).unexpected_keys
        callback.step()
    assert_close([first, second], [outcome(callback)] * 2)
    assert held == 0


if __name__ == "__main__":
    main(Path(sys.argv[1]))
