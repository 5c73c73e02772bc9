"""Flags and output that the paper's scripts share."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-o", "--output", default=Path(sys.argv[0]).with_suffix(".png").name, help="the figure")
    parser.add_argument("--quick", action="store_true", help="a small run")
    return parser


def panels(rows, columns, width=4.0, height=3.2, **options):
    return plt.subplots(rows, columns, figsize=(width * columns, height * rows), layout="constrained", **options)


def save(figure, path):
    figure.savefig(path, dpi=90)
    print("Wrote", path)
