"""The examples of the five papers. Ryang and Kim, and Terlaky, print none."""

from torchcon.problems.example import Example, written

PAPERS = {
    # Kanzow and Steck 2017: the constraint's gradient vanishes at the infeasible point 0.
    "kanzow_steck": Example(
        written(lambda x: x, inequality=lambda x: [1 - x**3]),
        start=[-1],
        objective=1,
        solution=[1],
        multipliers=[1 / 3],
    ),
    # Nakayama and Orimo 1984, Example 1.
    "rosen_suzuki": Example(
        written(
            lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
            inequality=lambda a, b, c, d: [
                a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
                a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
                2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
            ],
        ),
        start=[0, 0, 0, 0],
        objective=-44,
        solution=[0, 1, 2, -1],
        multipliers=[1, 0, 2],
    ),
    # Nakayama and Orimo 1984, Example 2.
    "powell": Example(
        written(
            lambda a, b, c, d, e: a * b * c * d * e,
            lambda a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1],
        ),
        start=[-2, 2, 2, -1, -1],
        objective=-2.9197004090,
        solution=[-1.7171435704, 1.5957096902, 1.8272457529, -0.7636430782, -0.7636430782],
        multipliers=[0.7444459310, -0.7035751900, 0.0968055249],
    ),
    # Mårtensson 1971. He gives no starts. Problems 1 and 2 are singular: every feasible point solves them.
    "martensson_1": Example(
        written(lambda u, v: (u - v) ** 2, lambda u, v: [u - v]), start=[2, -1], objective=0, multipliers=[0]
    ),
    "martensson_2": Example(written(lambda u, v: u**2 - v**2, lambda u, v: [u + v]), start=[2, -1], objective=0),
    "martensson_3": Example(
        written(lambda u: -16 / 3 * u**3 - 2 * u**2 + 2 * u, inequality=lambda u: [u - 1]),
        start=[0.8],
        objective=-16 / 3,
        solution=[1],
        multipliers=[18],
        local_objectives=[-5 / 6],
    ),
    # The example after his Theorem 4.
    "martensson_quadratic": Example(
        written(lambda u, v: u**2 - v**2, lambda u, v: [u - 2 * v - 2]),
        start=[0, 0],
        objective=-4 / 3,
        solution=[-2 / 3, -4 / 3],
        multipliers=[4 / 3],
    ),
}
