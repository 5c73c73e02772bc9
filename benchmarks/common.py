"""What the benchmarks share: flags, side-by-side timing, memory measurement and tables."""

import argparse
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

MINILM = "sentence-transformers/all-MiniLM-L6-v2"  # downloaded from the Hugging Face Hub


def run(description, parts, add_arguments=None):
    """Parse the flags and run the chosen parts, with the same number of threads for every library."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--device", type=torch.device, default="cpu", help="for torch; peers use the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    if add_arguments:
        add_arguments(parser)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    torch.set_num_threads(args.threads)
    print(f"torch {torch.__version__}, {args.device}, {args.threads} threads")
    with threadpool_limits(args.threads):
        for name in args.parts or parts:
            print(f"\n## {name}\n", flush=True)
            parts[name](args)


def timed(function):
    """The result and the seconds it took, waiting for the GPU if one is in use."""
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    result = function()
    wait()
    return result, time.perf_counter() - start


def race(functions, rounds):
    """Median seconds of each function. They take turns, so that a slow spell of the machine hits all alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            times[name].append(timed(function)[1])
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def _resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def _measure(prepare, device, threads, args):
    torch.set_num_threads(threads)
    work = prepare(device, *args)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before, (result, seconds) = torch.cuda.memory_allocated(device), timed(work)
        return torch.cuda.max_memory_allocated(device) - before, seconds, result
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, (result, seconds) = _resident("VmRSS"), timed(work)
    return _resident("VmHWM") - before, seconds, result


def peak_memory(prepare, device, *args):
    """Peak extra bytes, seconds and result of ``prepare(device, *args)()``, in a new process. Needs Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, device, torch.get_num_threads(), args).result()


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))
