"""The counterexample's alternating iterates, computed with 60 digits and without torchcon.

    python experiments/counterexample_reference.py > reference.csv

For min x subject to 1 - x^3 <= 0, the augmented Lagrangian is stationary where 3 x^2 (u + rho - rho x^3) = 1.
That quintic has one negative root, which is a local minimiser. Its largest root is the other local minimiser.
"""

import argparse
from collections.abc import Iterator

import mpmath

DIGITS = 60
COLUMNS = ("k", "rho", "x", "lambda", "V")


def iterates(bound: str = "inf", gamma: str = "2", tau: str = "0.1", count: int = 40) -> Iterator[tuple]:
    """Algorithm 2.2 from lambda = 0 and rho = 1. Numbers come as strings, so that none is rounded to a float."""
    context = mpmath.mp.clone()
    context.dps = DIGITS
    multiplier, rho, V = context.zero, context.one, context.inf
    for k in range(1, count + 1):
        u = min(multiplier, context.mpf(bound))

        def slope(x: mpmath.mpf, u: mpmath.mpf = u, rho: mpmath.mpf = rho) -> mpmath.mpf:
            return 1 - 3 * x**2 * (u + rho - rho * x**3)

        # The slope rises through zero once in each interval, unless it is positive at 1 already.
        low, high = (-context.one, context.zero) if k % 2 else (context.one, context.cbrt(1 + u / rho))
        for _ in range(4 * DIGITS):
            middle = (low + high) / 2
            low, high = (middle, high) if slope(middle) < 0 else (low, middle)
        g = 1 - low**3
        multiplier, last, V = max(0, u + rho * g), V, abs(min(-g, u / rho))
        yield k, rho, low, multiplier, V
        rho *= 1 if context.mpf(tau) * last >= V else context.mpf(gamma)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--bound", default="1e4", help="that of the safeguarded method")
    parser.add_argument("--gamma", default="2")
    parser.add_argument("--digits", type=int, default=14, help="how many are printed")
    arguments = parser.parse_args()
    print("method", *COLUMNS, sep=",")
    for method, bound in {"standard_alm": "inf", "safeguarded_alm": arguments.bound}.items():
        for k, *numbers in iterates(bound, arguments.gamma):
            print(method, k, *(mpmath.nstr(number, arguments.digits) for number in numbers), sep=",")


if __name__ == "__main__":
    main()
