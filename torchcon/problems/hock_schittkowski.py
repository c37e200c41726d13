"""Problems from W. Hock and K. Schittkowski, "Test Examples for Nonlinear Programming Codes", 1981.

Their numbers 43 and 78 are ``rosen_suzuki`` and ``powell``.
"""

from math import inf, log, sqrt

from torchcon.problems.example import Example, written

_EQUALITIES = {
    "hs6": Example(
        written(lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)]),
        start=[-1.2, 1],
        objective=0,
        solution=[1, 1],
    ),
    "hs7": Example(
        written(lambda a, b: (1 + a**2).log() - b, lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
        start=[2, 2],
        objective=-sqrt(3),
        solution=[0, sqrt(3)],
    ),
    "hs27": Example(
        written(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2, lambda a, b, c: [a + c**2 + 1]),
        start=[2, 2, 2],
        objective=0.04,
        solution=[-1, 1, 0],
    ),
    "hs28": Example(
        written(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, lambda a, b, c: [a + 2 * b + 3 * c - 1]),
        start=[-4, 1, 1],
        objective=0,
        solution=[0.5, -0.5, 0.5],
    ),
    "hs39": Example(
        written(lambda a, b, c, d: -a, lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
        start=[2, 2, 2, 2],
        objective=-1,
        solution=[1, 1, 0, 0],
    ),
    "hs40": Example(
        written(lambda a, b, c, d: -a * b * c * d, lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
        start=[0.8, 0.8, 0.8, 0.8],
        objective=-0.25,
        solution=[2 ** (-1 / 3), 2 ** (-1 / 2), 2 ** (-11 / 12), 2 ** (-1 / 4)],
    ),
    "hs42": Example(
        written(
            lambda a, b, c, d: (a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2,
            lambda a, b, c, d: [a - 2, c**2 + d**2 - 2],
        ),
        start=[1, 1, 1, 1],
        objective=28 - 10 * sqrt(2),
        solution=[2, 2, 0.6 * sqrt(2), 0.8 * sqrt(2)],
    ),
    "hs48": Example(
        written(
            lambda a, b, c, d, e: (a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 2,
            lambda a, b, c, d, e: [a + b + c + d + e - 5, c - 2 * (d + e) + 3],
        ),
        start=[3, 5, -3, 2, -2],
        objective=0,
        solution=[1, 1, 1, 1, 1],
    ),
    "hs50": Example(
        written(
            lambda a, b, c, d, e: (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 2,
            lambda a, b, c, d, e: [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6],
        ),
        start=[35, -31, 11, 5, -5],
        objective=0,
        solution=[1, 1, 1, 1, 1],
    ),
    "hs77": Example(
        written(
            lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
            lambda a, b, c, d, e: [a**2 * d + (d - e).sin() - 2 * sqrt(2), b + c**4 * d**2 - 8 - sqrt(2)],
        ),
        start=[2, 2, 2, 2, 2],
        objective=0.2415051288,
        solution=[1.166172, 1.182111, 1.380257, 1.506036, 0.6109203],
    ),
}

_LINEAR_CONSTRAINTS = {
    "hs21": Example(
        written(lambda a, b: 0.01 * a**2 + b**2 - 100, None, lambda a, b: [10 - 10 * a + b], [2, -50], 50),
        start=[-1, -1],
        objective=-99.96,
        solution=[2, 0],
    ),
    "hs24": Example(
        written(
            lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * sqrt(3)),
            inequality=lambda a, b: [b - a / sqrt(3), -a - sqrt(3) * b, a + sqrt(3) * b - 6],
            lower=0,
        ),
        start=[1, 0.5],
        objective=-1,
        solution=[3, sqrt(3)],
    ),
    "hs35": Example(
        written(
            lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c,
            inequality=lambda a, b, c: [a + b + 2 * c - 3],
            lower=0,
        ),
        start=[0.5, 0.5, 0.5],
        objective=1 / 9,
        solution=[4 / 3, 7 / 9, 4 / 9],
    ),
    "hs36": Example(
        written(lambda a, b, c: -a * b * c, None, lambda a, b, c: [a + 2 * b + 2 * c - 72], 0, [20, 11, 42]),
        start=[10, 10, 10],
        objective=-3300,
        solution=[20, 11, 15],
    ),
    "hs41": Example(
        written(
            lambda a, b, c, d: 2 - a * b * c,
            lambda a, b, c, d: [a + 2 * b + 2 * c - d],
            None,
            0,
            [1, 1, 1, 2],
        ),
        start=[2, 2, 2, 2],
        objective=52 / 27,
        solution=[2 / 3, 1 / 3, 1 / 3, 2],
    ),
    "hs53": Example(
        written(
            lambda a, b, c, d, e: (a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2,
            lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
            lower=-10,
            upper=10,
        ),
        start=[2, 2, 2, 2, 2],
        objective=176 / 43,
        solution=[-33 / 43, 11 / 43, 27 / 43, -5 / 43, 11 / 43],
    ),
    "hs76": Example(
        written(
            lambda a, b, c, d: a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d,
            inequality=lambda a, b, c, d: [a + 2 * b + c + d - 5, 3 * a + b + 2 * c - d - 4, 1.5 - b - 4 * c],
            lower=0,
        ),
        start=[0.5, 0.5, 0.5, 0.5],
        objective=-103 / 22,
        solution=[3 / 11, 23 / 11, 0, 6 / 11],
    ),
}

_GENERAL = {
    "hs10": Example(
        written(lambda a, b: a - b, inequality=lambda a, b: [3 * a**2 - 2 * a * b + b**2 - 1]),
        start=[-10, 10],
        objective=-1,
        solution=[0, 1],
    ),
    "hs14": Example(
        written(
            lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
            lambda a, b: [a - 2 * b + 1],
            lambda a, b: [a**2 / 4 + b**2 - 1],
        ),
        start=[2, 2],
        objective=9 - 2.875 * sqrt(7),
        solution=[(sqrt(7) - 1) / 2, (sqrt(7) + 1) / 4],
    ),
    "hs15": Example(
        written(
            lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2,
            inequality=lambda a, b: [1 - a * b, -a - b**2],
            upper=[0.5, inf],
        ),
        start=[-2, 1],
        objective=306.5,
        solution=[0.5, 2],
        local_objectives=[360.3797672],
    ),
    "hs18": Example(
        written(lambda a, b: 0.01 * a**2 + b**2, None, lambda a, b: [25 - a * b, 25 - a**2 - b**2], [2, 0], 50),
        start=[2, 2],
        objective=5,
        solution=[sqrt(250), sqrt(2.5)],
    ),
    "hs29": Example(
        written(lambda a, b, c: -a * b * c, inequality=lambda a, b, c: [a**2 + 2 * b**2 + 4 * c**2 - 48]),
        start=[1, 1, 1],
        objective=-16 * sqrt(2),
        solution=[4, 2 * sqrt(2), 2],
    ),
    "hs34": Example(
        written(lambda a, b, c: -a, None, lambda a, b, c: [a.exp() - b, b.exp() - c], 0, [100, 100, 10]),
        start=[0, 1.05, 2.9],
        objective=-log(log(10)),
        solution=[log(log(10)), log(10), 10],
    ),
    "hs63": Example(
        written(
            lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
            lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25],
            lower=0,
        ),
        start=[2, 2, 2],
        objective=961.7151721,
        solution=[3.512121, 0.2169879, 3.552171],
    ),
    "hs65": Example(
        written(
            lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
            inequality=lambda a, b, c: [a**2 + b**2 + c**2 - 48],
            lower=[-4.5, -4.5, -5],
            upper=[4.5, 4.5, 5],
        ),
        start=[-5, 5, 0],
        objective=0.9535288568,
        solution=[3.650462, 3.650462, 4.620418],
    ),
    "hs71": Example(
        written(
            lambda a, b, c, d: a * d * (a + b + c) + c,
            lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
            lambda a, b, c, d: [25 - a * b * c * d],
            lower=1,
            upper=5,
        ),
        start=[1, 5, 5, 1],
        objective=17.01401729,
        solution=[1, 4.7429996, 3.8211500, 1.3794083],
        local_objectives=[27.14642820, 30.69693846, 32.94438726],
    ),
    "hs100": Example(
        written(
            lambda a, b, c, d, e, f, g: (
                ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2)
                + (10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
            ),
            inequality=lambda a, b, c, d, e, f, g: [
                2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
                7 * a + 3 * b + 10 * c**2 + d - e - 282,
                23 * a + b**2 + 6 * f**2 - 8 * g - 196,
                4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
            ],
        ),
        start=[1, 2, 0, 4, 0, 1, 1],
        objective=680.6300574,
        solution=[2.330499, 1.951372, -0.4775414, 4.365726, -0.6244870, 1.038131, 1.594227],
    ),
}

HOCK_SCHITTKOWSKI = dict(
    sorted((_EQUALITIES | _LINEAR_CONSTRAINTS | _GENERAL).items(), key=lambda item: int(item[0][2:]))
)
