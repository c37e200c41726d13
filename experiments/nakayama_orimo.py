"""Tables 1 and 2 of Nakayama and Orimo (1984), with our counts beside the printed ones.

python experiments/nakayama_orimo.py
"""

import torchcon
from torchcon.lab.tables import markdown
from torchcon.problems import get

# The paper states an outer tolerance of 1e-3, but its tables show residuals near 1e-8.
TOLERANCE, INNER_TOLERANCE = 1e-7, 1e-6
TABLES = {"rosen_suzuki": 1.0, "powell": 0.5}
PRINTED = {
    ("rosen_suzuki", "multiplier"): "9 / 32",
    ("rosen_suzuki", "qn_multiplier"): "9 / 24",
    ("rosen_suzuki", "primal_dual_qn"): "5 / 16",
    ("rosen_suzuki", "rqp"): "8 (quoted)",
    ("rosen_suzuki", "rqp, unit steps"): "12 (quoted)",
    ("powell", "multiplier"): "7 / 30",
    ("powell", "qn_multiplier"): "8 / 21",
    ("powell", "primal_dual_qn"): "5 / 15",
}


def solvers(c: float) -> dict[str, torchcon.Solver]:
    simultaneous = {"c": c, "tol": TOLERANCE, "simultaneous": True}
    printed = {"c": c, "tol": TOLERANCE, "inner_tol": INNER_TOLERANCE, "as_printed": True}
    return {
        "multiplier": torchcon.Multiplier(**printed),
        "qn_multiplier": torchcon.QNMultiplier(**printed),
        "primal_dual_qn": torchcon.PrimalDualQN(**printed),
        "simultaneous": torchcon.PrimalDualQN(**simultaneous, as_printed=True),
        "rqp": torchcon.RQP(tol=TOLERANCE, as_printed=True),
        "rqp, unit steps": torchcon.RQP(tol=TOLERANCE, line_search=False, as_printed=True),
        "simultaneous, safeguarded": torchcon.PrimalDualQN(**simultaneous),
        "rqp, safeguarded": torchcon.RQP(tol=TOLERANCE),
    }


def main() -> None:
    for number, (name, c) in enumerate(TABLES.items(), 1):
        example, rows = get(name), []
        for label, solver in solvers(c).items():
            result = solver(example.problem, example.x0)
            updates = (
                str(int(result.history[key][-1])) for key in ("h1_updates", "h2_updates") if key in result.history
            )
            rows.append(
                {
                    "method": label,
                    "printed": PRINTED.get((name, label), ""),
                    "ours": f"{result.iterations} / {result.inner_iterations}".removesuffix(" / 0"),
                    "H1 + H2 updates": " + ".join(updates),
                    "status": result.status.name,
                    "f": f"{result.objective:.6f}",
                    "violation": f"{result.feasibility:.0e}",
                }
            )
        print(f"Table {number}: `{name}`, c = {c:g}\n\n{markdown(rows)}\n")


if __name__ == "__main__":
    main()
