"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import importlib
import multiprocessing
import os
import sys
import time
import warnings

import torch

# Each is a module whose `main(options)` prints one table, and returns whether every row ran.
SECTIONS = (
    "training",
    "rollouts",
    "quadratic_programs",
    "projections",
    "networks",
    "cones",
    "convex",
    "large",
    "sparse",
    "scaling",
    "values_only",
    "robustness",
)


def _run(section: str, options: argparse.Namespace) -> None:
    warnings.filterwarnings("ignore", module="cvxpy|diffcp|moreau|proxsuite|qpth|torchdeq")
    sys.exit(not importlib.import_module(f"benchmarks.{section}").main(options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--rows", default="", help="only the rows whose titles hold this text")
    parser.add_argument("--seconds", type=float, default=3, help="of timing for each comparison")
    parser.add_argument("--count", type=int, default=5000, help="of mixed-scale problems")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    threads = torch.get_num_threads()
    print(f"torch {torch.__version__}, {threads} threads, {os.cpu_count()} cores", flush=True)
    start, failed = time.perf_counter(), []
    for section in options.names or SECTIONS:
        # A process each, so that a peer's crash or its idle threads cannot touch the next section.
        process = multiprocessing.get_context("spawn").Process(target=_run, args=(section, options))
        began = time.perf_counter()
        process.start()
        process.join()
        print(f"\n({section}: {time.perf_counter() - began:.0f} s)", flush=True)
        failed += [section] * bool(process.exitcode)
    print(f"\nIn all: {time.perf_counter() - start:.0f} s")
    if failed:
        sys.exit(f"Failures in: {', '.join(failed)}")


if __name__ == "__main__":
    # Spawned processes cannot import a function from a package's __main__ under that name.
    importlib.import_module("benchmarks.__main__").main()
