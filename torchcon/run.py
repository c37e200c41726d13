"""The command line: ``python -m torchcon.run problem=powell method=safeguarded_alm``."""

import gc
import sys

import hydra
from omegaconf import DictConfig

from torchcon.lab.arguments import CONF, check_arguments
from torchcon.lab.job import run_job
from torchcon.lab.user_configs import UsageError


@hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")
def job(config: DictConfig) -> float:
    return run_job(config)


def main() -> None:
    try:
        sys.argv[1:] = check_arguments(sys.argv[1:])
    except UsageError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    # The collector would otherwise walk all of torch's objects again and again, above all at exit.
    gc.freeze()
    job()


if __name__ == "__main__":
    main()
