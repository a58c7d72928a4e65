"""The command line: torchjet recover, demo and train."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import torch

from .demo import run_demo
from .detect import find_junctions
from .files.points import read_points
from .files.results import save_csv, save_json, to_json
from .junction import Junction, Status
from .pipeline import recover
from .plotting import check_picture_path, plot
from .scores.network import load_score

_UNSOLVED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 3.5,-2, got {text!r}") from None


def _device(text: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=text).add(1).cpu().new_zeros(0, device=text).device
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise argparse.ArgumentTypeError(f"{text!r} is not an available device with float64; try cpu") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchjet", description="Centre, branches, curvature and density slope of junctions.")
    commands = parser.add_subparsers(dest="command", required=True)
    read = commands.add_parser("recover", help="find and fit the junctions of a point file or a checkpoint")
    read.add_argument("file", help="a text table, .npy, .npz or .pt of points, or a .ckpt from torchjet train")
    read.add_argument(
        "--center",
        type=_numbers,
        action="append",
        metavar="X,Y,..",
        help="fit the junction near here instead of searching; may be repeated",
    )
    read.add_argument("--sigma", type=float, help="the scale, in the data's units; chosen from points if left out")
    read.add_argument("--branches", type=int, metavar="N", help="the branch count, if known; needs a centre")
    read.add_argument("--no-refine", action="store_true", help="use the published two-scale solve; needs a centre")
    read.add_argument("--columns", type=lambda text: text.split(","), metavar="A,B", help="names, or positions from 0")
    read.add_argument("--key", help="which array of an .npz or .pt to read")
    read.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help=". or , where a text file leaves it in doubt"
    )
    read.add_argument("--json", metavar="OUT", help="write JSON; - prints it and nothing else")
    read.add_argument("--csv", metavar="OUT", help="write CSV, a row a branch")
    read.add_argument("--plot", metavar="OUT", help="draw a .png, .svg or .pdf")
    demo = commands.add_parser("demo", help="find the junctions of a synthetic cloud and draw them")
    demo.add_argument("--plot", metavar="OUT", default="torchjet-demo.png", help="default: %(default)s")
    for command in (read, demo):
        command.add_argument("--device", type=_device, default="cpu", metavar="DEV", help="cpu (default), cuda, ...")
    commands.add_parser("train", help="train a score network; takes Hydra overrides such as +exp=smoke")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["train"]:
        from .learn.command import main as train

        train(words[1:])
        return 0
    # argparse would take a centre such as -3,4 for an option.
    while "--center" in words[:-1]:
        i = words.index("--center")
        words[i : i + 2] = [f"--center={words[i + 1]}"]
    try:
        options = _parser().parse_args(words)
        if options.command == "recover":
            return _recover(options)
        run_demo(options.plot, options.device)
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNSOLVED
    except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        print(f"torchjet: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED


def _recover(options: argparse.Namespace) -> int:
    _check_outputs(options)
    source: Any
    centers, points, account = options.center, None, {"file": options.file}
    if options.file.lower().endswith(".ckpt"):
        source = load_score(options.file)
        span = "trained for sigma {:.4g} to {:.4g}".format(*source.sigma_range)
        if options.sigma is None:
            raise ValueError(f"a checkpoint needs --sigma; this one was {span}")
        centers, summary = centers or [source.center], f"a score network {span}"
    else:
        file = read_points(options.file, options.columns, key=options.key, decimal=options.decimal)
        source = points = file.points.to(options.device)
        summary = str(file)
        account |= {
            "columns": file.columns,
            "ignored": file.ignored,
            "rows_used": len(points),
            "rows_dropped": file.dropped,
        }
    found = _solve(source, centers, options)
    # Files first, so that a closed pipe cannot lose them; but a failed write must not lose the printed result.
    try:
        if options.json not in (None, "-"):
            save_json(found, options.json, account)
        if options.csv:
            save_csv(found, options.csv)
        if options.plot:
            plot(found, points, options.plot)
    finally:
        print(
            to_json(found, account) if options.json == "-" else f"{options.file}: {summary}\n\n{_report(found, points)}"
        )
    return _UNSOLVED if bool((found.status > Status.FULL_LINE).any()) else 0


def _check_outputs(options: argparse.Namespace) -> None:
    if options.plot:
        check_picture_path(options.plot)
    paths = [
        Path(name).resolve()
        for name in (options.file, options.json, options.csv, options.plot)
        if name not in (None, "-")
    ]
    if len(set(paths)) < len(paths):
        raise ValueError("the input and each output must be different files")
    if options.csv == "-":
        raise ValueError("--csv needs a file name; only --json can print")


def _solve(source: Any, centers: list[list[float]] | None, options: argparse.Namespace) -> Junction:
    if centers is None:
        if options.branches is not None or options.no_refine:
            raise ValueError("--branches and --no-refine need --center")
        return find_junctions(source, options.sigma)
    dim = len(source.center) if callable(source) else source.shape[1]
    if any(len(center) != dim for center in centers):
        raise ValueError(f"--center needs the data's {dim} coordinates, got {', '.join(str(len(c)) for c in centers)}")
    center = torch.tensor(centers, dtype=torch.float64, device=options.device)
    return recover(source, center, options.sigma, branches=options.branches, refine=not options.no_refine)


def _report(found: Junction, points: torch.Tensor | None) -> str:
    if len(found) or points is None:
        return str(found)
    return f"No junctions found among {len(points):,} points; there may be too few points, or try --center."
