"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import importlib

import torch

from .harness import compare

# Each yields rows to compare, or prints a table of its own. Peers are imported only when needed.
GROUPS = {
    "shared": "quadratic_programs",
    "separate": "quadratic_programs",
    "quadratics": "quadratic_programs",
    "polyhedron": "neural",
    "box": "neural",
    "warm_start": "neural",
    "cournot": "large",
    "max_quadratics": "large",
    "sizes": "scaling",
    "meshes": "scaling",
    "backward": "scaling",
    "synchronisations": "scaling",
    "memory": "scaling",
    "planted": "robustness",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--device", default="cpu", help="for torchfspa; the peers stay on the CPU")
    parser.add_argument("--seconds", type=float, default=10, help="of timing for each row")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - GROUPS.keys():
        parser.error(f"unknown groups: {', '.join(unknown)}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("this torch has no CUDA device")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}")
    for group in arguments.groups or GROUPS:
        module = importlib.import_module(f"benchmarks.{GROUPS[group]}")
        for row in getattr(module, group)(arguments.device) or ():
            compare(row, arguments.seconds)


if __name__ == "__main__":
    main()
