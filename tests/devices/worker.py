"""Runs the jobs on a device, in a process of its own. `python -m tests.devices.worker [JOB ...]` prints their work."""

import argparse
import gc
import traceback

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.devices.jobs import JOBS, Inputs
from tests.devices.stand_in import StandIn


def outcome_of(job, inputs, stand_in):
    """A job's result on the CPU, the devices that it came back on, and its work; or else its traceback."""
    torch.manual_seed(0)
    try:
        prepared = job.prepare(inputs)
        gc.collect()  # so that no earlier job's memory is freed during this one
        if stand_in:
            stand_in.start_counting()
        result = job.run(prepared)
    except Exception:  # The test of this job reports it, and the other jobs still run.
        return {"error": traceback.format_exc()}
    return {
        "work": stand_in and stand_in.work()._asdict(),
        "devices": sorted({leaf.device.type for leaf in tree_leaves(result) if isinstance(leaf, Tensor)}),
        "result": tree_map_only(Tensor, lambda tensor: tensor.detach().cpu(), result),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--device", help="a real device, in place of the stand-in")
    parser.add_argument("--save", help="a file for the outcomes")
    arguments = parser.parse_args()

    stand_in = None if arguments.device else StandIn()
    inputs = Inputs(stand_in.device if stand_in else torch.device(arguments.device))
    gc.freeze()  # so that each collection has little to look through
    outcomes = {}
    for name in arguments.jobs:
        outcomes[name] = outcome_of(JOBS[name], inputs, stand_in)
        print(f"{name}: {outcomes[name].get('error') or outcomes[name]['work']}", flush=True)
    if arguments.save:
        torch.save(outcomes, arguments.save)


if __name__ == "__main__":
    main()
