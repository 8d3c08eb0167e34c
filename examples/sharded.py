"""Choose 100 points from candidates that no one process holds.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded.py
"""

import argparse

import torch
import torch.distributed as dist

import torchquant as tq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--draws", type=int, default=500_000, help="on each rank")
draws = parser.parse_args().draws

dist.init_process_group("gloo")
torch.manual_seed(dist.get_rank())
shard = torch.randn(draws, 4)  # in place of this rank's own chain

quantiser = tq.Quantiser(tq.SteinKernel(tq.IMQKernel()), group=dist.group.WORLD)
selection = quantiser(shard, 100, scores=-shard)
own = int((selection.indices // draws == dist.get_rank()).sum())
print(f"rank {dist.get_rank()}: {selection}, {own} of them from this rank\n", end="")
dist.barrier()  # older torch can hang if one rank leaves while another is still exchanging
dist.destroy_process_group()
