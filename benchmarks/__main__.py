"""Time pyomo-odr beside its rivals, or report on an earlier run."""

import argparse
import math
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from benchmarks import records
from benchmarks.plan import SETTINGS
from benchmarks.records import Job
from benchmarks.report import report
from benchmarks.runner import run

_FOLDER = Path("build/benchmarks")


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "report":
        chosen = {
            job: record for job, record in records.read(arguments.file).items() if _is_chosen(job, arguments)
        }
        if not chosen:
            parser.error(f"{arguments.file} holds no such records. Run `python -m benchmarks quick` first.")
        print(report(chosen))
        _save_plot(chosen, arguments.plot or arguments.file.with_suffix(".png"))
        return

    setting, seeds = SETTINGS[arguments.command](), arguments.seed or [0]
    jobs = [
        replace(job, seed=seed, limit=arguments.limit or job.limit) for seed in seeds for job in setting.jobs
    ]
    if not (jobs := [job for job in jobs if _is_chosen(job, arguments)]):
        problems = " ".join(dict.fromkeys(str(job.problem) for job in setting.jobs))
        methods = " ".join(dict.fromkeys(job.method for job in setting.jobs))
        parser.error(f"no run of this setting matches. Its problems: {problems}. Its methods: {methods}.")
    path = arguments.output or _FOLDER / f"{arguments.command}.jsonl"
    minutes = arguments.minutes or setting.minutes * len(seeds)
    try:
        run(jobs, path, int(arguments.memory * 1e9), minutes, arguments.again)
    except KeyboardInterrupt:
        parser.exit(130, f"\nStopped. {path} keeps the runs that ended, and a new start takes up the rest.\n")
    print(f"For the tables and the plot: python -m benchmarks report {path}")


def _parser() -> argparse.ArgumentParser:
    filters = argparse.ArgumentParser(add_help=False)
    filters.add_argument("--problem", nargs="+", help="families, or patterns such as 'transport(4,25,*)'")
    filters.add_argument(
        "--method", nargs="+", help="names, or patterns such as 'admm-*' or 'pca-lower 20%%'"
    )
    filters.add_argument("--seed", nargs="+", type=int, help="default: 0 in a run, and all in a report")

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, setting in SETTINGS.items():
        command = commands.add_parser(
            name, parents=[filters], help=f"up to about {setting().minutes} minutes"
        )
        command.add_argument("--output", type=Path, help=f"default: {_FOLDER / name}.jsonl")
        command.add_argument("--again", action="store_true", help="also run what the file already holds")
        command.add_argument(
            "--memory", type=_positive, default=8.0, help="each run's cap in GB (default: 8)"
        )
        command.add_argument("--limit", type=_positive, help="each run's seconds, in place of the setting's")
        command.add_argument("--minutes", type=_positive, help="after these, slow rivals are skipped")
    command = commands.add_parser("report", parents=[filters], help="print the tables and draw the plot")
    command.add_argument("file", type=Path, nargs="?", default=_FOLDER / "full.jsonl")
    command.add_argument("--plot", type=Path, help="default: beside the file")
    return parser


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def _is_chosen(job: Job, arguments: argparse.Namespace) -> bool:
    problems = arguments.problem and [pattern.replace(" ", "") for pattern in arguments.problem]
    return (
        _matches(problems, job.problem.family, str(job.problem))
        and _matches(arguments.method, job.method, job.label)
        and (not arguments.seed or job.seed in arguments.seed)
    )


def _matches(patterns: list[str] | None, *names: str) -> bool:
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns for name in names)


def _save_plot(chosen: dict[Job, records.Record], path: Path) -> None:
    from benchmarks.growth import plot_growth  # a run needs no Matplotlib

    if figure := plot_growth(chosen):
        figure.savefig(path, dpi=130)
        print(f"\n![Seconds against m]({path})")


if __name__ == "__main__":
    main()
