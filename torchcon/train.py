"""The command line for training under constraints: ``python -m torchcon.train task=fairness``."""

import hydra
from omegaconf import DictConfig

from torchcon.lab.arguments import CONF
from torchcon.lab.training import run_training


@hydra.main(version_base="1.3", config_path=str(CONF), config_name="train")
def job(config: DictConfig) -> float:
    return run_training(config)


if __name__ == "__main__":
    job()
