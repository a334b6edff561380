"""Run the paper's experiment as a YAML file describes it, and write its tables and figures."""

from pathlib import Path

from poisson_alm.cli.printing import plain_errors, say
from poisson_alm.cli.scripts import yaml_arguments
from poisson_alm.experiments.measures import Run
from poisson_alm.experiments.report import write_report
from poisson_alm.experiments.runs import run_all
from poisson_alm.experiments.settings import load_experiment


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
