"""What the scripts share: a lattice, their options and their tables."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import pandas as pd

import bayespar as bp


def lattice(side, rule="rook"):
    """A table of zeros `y` with unit-spaced coordinates X and Y from 1, and its weights."""
    rows, columns = np.divmod(np.arange(side * side), side)
    data = pd.DataFrame({"y": 0.0, "X": columns + 1, "Y": rows + 1})
    return data, bp.Weights.grid(side, side, rule)


def parser(description, replications):
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--replications", type=int, default=replications)
    found.add_argument("--workers", type=int, default=1)
    found.add_argument("--seed", type=int, default=1)
    return found


def pool(workers):
    return ProcessPoolExecutor(workers) if workers > 1 else nullcontext()


def show(title, header, rows):
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
