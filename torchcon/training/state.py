"""What a ``ConstrainedLoss`` remembers, as named tensors, and how it is saved and checked."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcon.training.constraints import Shapes
from torchcon.training.updates import BY_SAMPLE, Duals, Losses

VERSION = 2
NAMES = (*Duals._fields, *Losses._fields, "lowest", "gathered", "calls", "skipped")
"""``lowest`` holds the multipliers' lower limits, and ``gathered`` the sums of one step's batches and their counts.
The last two count the calls in training mode, and the updates that were lost to a value that was not finite."""

State = dict[str, Tensor]
Saved = tuple[int, dict[str, Any]]
"""A version, and the tensors beside the constraints' ``shapes``. A distributed checkpoint takes a tuple as one item,
so it loads into a criterion that has no tensors yet."""

_VERSION_1 = ("multipliers", "estimates", "violations", "penalties", "statistics", "losses", "lowest", "gathered")


def new_state(shapes: Shapes, samples: int | None, device: torch.device) -> State:
    m_eq, m_in = (sum(map(math.prod, kind.values())) for kind in shapes)
    m, rows = m_eq + m_in, () if samples is None else (samples,)
    sizes: dict[str, tuple[int, ...]] = dict.fromkeys(NAMES, ())
    sizes |= dict.fromkeys((*Duals._fields, "lowest"), (m,)) | {"gathered": (2, 1 + m)}
    sizes |= dict.fromkeys(Duals._fields[:BY_SAMPLE], (*rows, m))
    with torch.inference_mode(False):  # A check before training must not leave tensors that cannot change.
        state = {name: torch.zeros(size, dtype=torch.float64, device=device) for name, size in sizes.items()}
        state["lowest"][:m_eq] = -math.inf
    return state


def moved_state(state: State, device: torch.device) -> State:
    with torch.inference_mode(False):
        return {name: each.to(device, torch.float64, copy=True) for name, each in state.items()}


def read_saved(saved: Any, samples: int | None, expected: Shapes | None) -> tuple[Shapes | None, State]:
    """It raises a ``ValueError`` unless the state is whole, and fits the ``samples`` and the ``expected`` shapes."""
    version, entries = saved if isinstance(saved, tuple) and len(saved) == 2 else (None, {})
    if version != VERSION:
        raise ValueError(f"its state has version {version}, and this torchcon reads versions up to {VERSION}")
    if (shapes := entries.get("shapes")) is None:
        return None, {}
    if expected is not None and _in_order(shapes) != _in_order(expected):
        raise ValueError(
            f"it was saved for constraints of the shapes {shapes[0] | shapes[1]}, but this one has been called with "
            f"{expected[0] | expected[1]}"
        )
    for name, wanted in new_state(shapes, samples, torch.device("meta")).items():
        if not isinstance(found := entries.get(name), Tensor) or found.shape != wanted.shape:
            has = f"has the shape {list(found.shape)}" if isinstance(found, Tensor) else "is missing"
            raise ValueError(f"its tensor {name!r} {has}, but with samples={samples} it needs {list(wanted.shape)}")
    return shapes, moved_state({name: entries[name] for name in NAMES}, entries["lowest"].device)


def _in_order(shapes: Shapes) -> list[list[Any]]:
    return [list(kind.items()) for kind in shapes]


def from_version_1(buffers: dict[str, Any], prefix: str, calls: int, shapes: Shapes | None, accumulation: int) -> Saved:
    """It takes that version's tensors out of the ``buffers``. Their statistics were rows without names."""
    old = {name: buffers.pop(prefix + name, None) for name in _VERSION_1}
    if shapes is None or any(each is None for each in old.values()) or len(old["statistics"]) != 13:
        return VERSION, {"shapes": shapes}
    means, slow_means, recent_squares, mean_squares, _, variances, latest, *_, sizes = old["statistics"]
    count, mean, variance, _, recent, slow, _ = old["losses"]
    is_by_sample, calls_made = old["estimates"].ndim == 2, count.new_tensor(calls)
    products = recent_squares if is_by_sample else (recent_squares - variances).clamp_min(0)
    duals = Duals(
        old["multipliers"],
        old["estimates"],
        old["violations"] if is_by_sample else means,
        old["penalties"],
        (products / recent_squares).nan_to_num(1.0),
        sizes,
        count.expand_as(sizes),
        latest,
        slow_means,
        torch.zeros_like(sizes),
        recent_squares,
        products,
        mean_squares,
    )
    # An unfinished step of accumulation had the sums alone, and every batch counted in each.
    gathered = torch.stack([old["gathered"], torch.full_like(old["gathered"], calls % accumulation)])
    rest = {"lowest": old["lowest"], "gathered": gathered, "calls": calls_made, "skipped": 0 * count}
    losses = Losses(count, mean, variance, recent, slow, variance)
    return VERSION, {"shapes": shapes} | duals._asdict() | losses._asdict() | rest
