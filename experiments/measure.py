"""Timing, memory and tables for the experiments."""

import argparse
import multiprocessing
import platform
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil

REST_SECONDS = 0.05  # long enough for another call's threads to stop spinning


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="use tiny sizes, to check that it runs")
    return parser


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def timed_in_turns(calls: Sequence[Callable[[], Any]], turns: int) -> np.ndarray:
    """The `[turns, calls]` seconds, after one turn to warm up. A busy moment on the machine then slows them all."""

    def after_a_rest(call: Callable[[], Any]) -> float:
        time.sleep(REST_SECONDS)
        return timed(call)[0]

    return np.array([[after_a_rest(call) for call in calls] for _ in range(turns + 1)])[1:]


def private_megabytes() -> float:
    """Resident memory that is not backed by a file, so that reading a memory map does not count."""
    memory = psutil.Process().memory_info()
    return (memory.rss - getattr(memory, "shared", 0)) / 1e6


def watched(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds that a call takes, and the most private memory seen meanwhile, in megabytes."""
    peak, finished = private_megabytes(), threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(0.005):
            peak = max(peak, private_megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        seconds, _ = timed(call)
    finally:
        finished.set()
        watcher.join()
    return seconds, peak


def hardware() -> str:
    cpu = Path("/proc/cpuinfo")
    names = (
        [line.partition(": ")[2] for line in cpu.read_text().splitlines() if "model name" in line]
        if cpu.exists()
        else []
    )
    packages = ("torch", "numba", "numpy", "jax", "kernax", "goodpoints", "coreax", "stein-thinning")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return f"{names[0] if names else platform.processor()}, {psutil.cpu_count()} cores; {versions}"


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row at a time."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if type(value) is int else str(value)

    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
