"""Run the paper's experiment as a YAML file describes it, and write its tables and figures."""

from pathlib import Path

from arguments import yaml_arguments
from experiments.measures import Run
from experiments.report import write_report
from experiments.runs import run_all
from experiments.settings import load_experiment

from poisson_alm.cli.printing import plain_errors, say


def show(run: Run) -> None:
    say(f"{run['image']}, draw {run['draw']}, {run['method']}: {run['status']}")


def main() -> None:
    path, overrides = yaml_arguments(__doc__)
    with plain_errors():
        experiment = load_experiment(path, overrides)
        write_report(run_all(experiment, show), Path(experiment.output))
    say(f"tables and figures are in {experiment.output}")


if __name__ == "__main__":
    main()
