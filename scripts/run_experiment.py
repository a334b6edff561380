"""Run the paper's experiment as a YAML file describes it, and write its tables and figures."""

import argparse
from pathlib import Path

from poisson_alm.cli.printing import plain_errors, say
from poisson_alm.experiments.measures import Run
from poisson_alm.experiments.report import write_report
from poisson_alm.experiments.runs import run_all
from poisson_alm.experiments.settings import load_experiment


def show(run: Run) -> None:
    say(f"{run['image']}, draw {run['draw']}, {run['method']}: {run['status']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    with plain_errors():
        experiment = load_experiment(arguments.config, arguments.set)
        write_report(run_all(experiment, show), Path(experiment.output))
    say(f"tables and figures are in {experiment.output}")


if __name__ == "__main__":
    main()
