import argparse
from pathlib import Path

from . import figures
from .tables import TABLES

parser = argparse.ArgumentParser(description="Make the paper's Tables 1–7 and Figures 1–2.")
parser.add_argument("--quick", action="store_true", help="the coarse rows alone")
parser.add_argument("--output", type=Path, default=Path("results/paper"))
arguments = parser.parse_args()

arguments.output.mkdir(parents=True, exist_ok=True)
with (arguments.output / "tables.md").open("w", encoding="utf-8") as file:
    for title, make in TABLES.items():
        text = f"## {title}\n\n{make(arguments.quick)}"
        print(text, flush=True)
        print(text, file=file)
figures.draw(arguments.output, arguments.quick)
print(f"The tables and the figures are in {arguments.output}.")
