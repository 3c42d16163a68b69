"""`python -m torchfspa compile` compiles the kernels of the `fast` extra ahead of their use."""

import argparse

from ._linalg.compilation import load_kernels


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torchfspa", description=__doc__)
    parser.add_argument("command", choices=["compile"])
    parser.parse_args()
    try:
        kernels = load_kernels()
    except (ImportError, RuntimeError) as error:
        raise SystemExit(
            f"The kernels cannot be compiled: {error}. Install torchfspa[fast], and set "
            "NUMBA_CACHE_DIR to a writable folder if the package's own is not."
        ) from error
    kernels.compile()
    print("The kernels are compiled.")


if __name__ == "__main__":
    main()
