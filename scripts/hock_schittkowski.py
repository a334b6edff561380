"""Thirty problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each has its number in the book, its usual start and its published optimum. The inequalities are
written as there, with `>= 0`.
"""

from collections.abc import Callable, Sequence
from math import inf, pi, sqrt
from typing import Any, NamedTuple

import torch
from torch import Tensor, cos, log, sin

from poisson_alm.alm import AugmentedLagrangianLoss, Box

Formula = Callable[..., Any]


class Problem(NamedTuple):
    start: Sequence[float]
    optimum: float
    objective: Formula
    at_least_zero: Formula | None = None
    zero: Formula | None = None
    lower: Any = -inf
    upper: Any = inf

    def loss(self, scale: float = 1.0, constraint_scale: float = 1.0) -> AugmentedLagrangianLoss:
        def stacked(formula: Formula | None, factor: float) -> Callable[[Tensor], Tensor] | None:
            return None if formula is None else lambda x: factor * torch.stack(formula(*x))

        return AugmentedLagrangianLoss(
            lambda x: scale * self.objective(*x),
            stacked(self.at_least_zero, -constraint_scale),
            stacked(self.zero, constraint_scale),
            Box(torch.tensor(self.lower), torch.tensor(self.upper)),
        )


def _rosenbrock(a: Tensor, b: Tensor) -> Tensor:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


PROBLEMS = {
    1: Problem((-2, 1), 0, _rosenbrock, lower=(-inf, -1.5)),
    4: Problem((1.125, 0.125), 8 / 3, lambda a, b: (a + 1) ** 3 / 3 + b, lower=(1, 0)),
    5: Problem(
        (0, 0),
        -sqrt(3) / 2 - pi / 3,
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        lower=(-1.5, -3),
        upper=(4, 3),
    ),
    6: Problem((-1.2, 1), 0, lambda a, b: (1 - a) ** 2, zero=lambda a, b: [10 * (b - a**2)]),
    7: Problem(
        (2, 2),
        -sqrt(3),
        lambda a, b: log(1 + a**2) - b,
        zero=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4],
    ),
    8: Problem((2, 1), -1, lambda a, b: 0 * a - 1, zero=lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Problem(
        (0, 0),
        -0.5,
        lambda a, b: sin(pi * a / 12) * cos(pi * b / 16),
        zero=lambda a, b: [4 * a - 3 * b],
    ),
    10: Problem((-10, 10), -1, lambda a, b: a - b, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Problem(
        (4.9, 0.1), -8.498464, lambda a, b: (a - 5) ** 2 + b**2 - 25, lambda a, b: [b - a**2]
    ),
    12: Problem(
        (0, 0),
        -30,
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        lambda a, b: [25 - 4 * a**2 - b**2],
    ),
    14: Problem(
        (2, 2),
        9 - 2.875 * sqrt(7),
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [1 - a**2 / 4 - b**2],
        lambda a, b: [a - 2 * b + 1],
    ),
    15: Problem((-2, 1), 306.5, _rosenbrock, lambda a, b: [a * b - 1, a + b**2], upper=(0.5, inf)),
    18: Problem(
        (2, 2),
        5,
        lambda a, b: a**2 / 100 + b**2,
        lambda a, b: [a * b - 25, a**2 + b**2 - 25],
        lower=(2, 0),
        upper=50,
    ),
    19: Problem(
        (20.1, 5.84),
        -6961.81381,
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        lower=(13, 0),
        upper=100,
    ),
    21: Problem(
        (-1, -1),
        -99.96,
        lambda a, b: a**2 / 100 + b**2 - 100,
        lambda a, b: [10 * a - b - 10],
        lower=(2, -50),
        upper=50,
    ),
    23: Problem(
        (3, 1),
        2,
        lambda a, b: a**2 + b**2,
        lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        lower=-50,
        upper=50,
    ),
    24: Problem(
        (1, 0.5),
        -1,
        lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * sqrt(3)),
        lambda a, b: [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b],
        lower=0,
    ),
    26: Problem(
        (-2.6, 2, 2),
        0,
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        zero=lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    27: Problem(
        (2, 2, 2),
        0.04,
        lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2,
        zero=lambda a, b, c: [a + c**2 + 1],
    ),
    29: Problem(
        (1, 1, 1),
        -16 * sqrt(2),
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2],
    ),
    35: Problem(
        (0.5, 0.5, 0.5),
        1 / 9,
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c),
        lambda a, b, c: [3 - a - b - 2 * c],
        lower=0,
    ),
    37: Problem(
        (10, 10, 10),
        -3456,
        lambda a, b, c: -a * b * c,
        lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
        lower=0,
        upper=42,
    ),
    39: Problem(
        (2, 2, 2, 2),
        -1,
        lambda a, b, c, d: -a,
        zero=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: Problem(
        (0.8, 0.8, 0.8, 0.8),
        -0.25,
        lambda a, b, c, d: -a * b * c * d,
        zero=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    43: Problem(
        (0, 0, 0, 0),
        -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    ),
    64: Problem(
        (1, 1, 1),
        6299.842428,
        lambda a, b, c: 5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c,
        lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
        lower=1e-5,
    ),
    71: Problem(
        (1, 5, 5, 1),
        17.0140173,
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d - 25],
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        1,
        5,
    ),
    78: Problem(
        (-2, 1.5, 2, -1, -1),
        -2.91970041,
        lambda a, b, c, d, e: a * b * c * d * e,
        zero=lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    100: Problem(
        (1, 2, 0, 4, 0, 1, 1),
        680.6300573,
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2
            + 5 * (b - 12) ** 2
            + c**4
            + 3 * (d - 11) ** 2
            + 10 * e**6
            + 7 * f**2
            + g**4
            - 4 * f * g
            - 10 * f
            - 8 * g
        ),
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    ),
    106: Problem(
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        7049.248,
        lambda a, b, c, *_: a + b + c,
        lambda a, b, c, d, e, f, g, h: [
            1 - (d + f) / 400,
            1 - (e + g - d) / 400,
            1 - (h - e) / 100,
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1.25e6 - c * e + 2500 * e,
        ],
        lower=(100, 1000, 1000, 10, 10, 10, 10, 10),
        upper=(1e4, 1e4, 1e4, 1e3, 1e3, 1e3, 1e3, 1e3),
    ),
}
