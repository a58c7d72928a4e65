"""Run the experiments of Zhao and Ni's appendix F. Each writes NAME.csv and NAME.png, and resumes if it is stopped."""

import argparse
from pathlib import Path

from studies.runner import EXTRAS, STUDIES, run_study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*STUDIES, *EXTRAS, "all"])
    parser.add_argument("--quick", action="store_true", help="a small grid, to see that it runs")
    parser.add_argument("--out", type=Path, help="default: results, or results/quick")
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--cells", type=int, metavar="N", help="only the first N cells of the grid; one training is one cell"
    )
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting of the study")
    options = parser.parse_args()
    out = options.out or Path("results/quick" if options.quick else "results")
    for name in STUDIES if options.name == "all" else [options.name]:
        summary = run_study(name, options.quick, out, options.device, options.cells, options.set)
        print(f"{name}\n{summary}\n", flush=True)


if __name__ == "__main__":
    main()
