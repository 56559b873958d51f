"""Score a rule of your own: the power rises with the error in the most unstable mode."""

import numpy as np

from dos_power_benchmark import benchmark


def proportional(e: np.ndarray, a: np.ndarray, step: int) -> np.ndarray:
    return 30 * e[:, 0] ** 2 / (1 + 20 * e[:, 0] ** 2)


if __name__ == "__main__":
    print(benchmark(policies={"proportional": proportional}))
