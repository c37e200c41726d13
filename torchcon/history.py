"""The record of a solve, iteration by iteration."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcon.batch.layout import map_leaves


class Table(NamedTuple):
    """Entries of a history in one matrix, as compiled code writes them. A line is one iteration of one row."""

    rows: Tensor
    """The first column of the entries holds places in this list."""
    entries: Tensor
    columns: dict[str, int | slice]

    def owners(self) -> Tensor:
        """The row of each line."""
        return self.rows[self.entries[:, 0].long()]

    def record(self) -> tuple[Tensor, dict[str, Tensor]]:
        values = {name: self.entries[:, column] for name, column in self.columns.items()}
        return self.owners(), values | {"iteration": values["iteration"].long()}


class History(Mapping[str, Tensor]):
    """Named columns with an entry for each iteration, from the first: ``history["objective"]``.

    A column has shape ``[iterations, ...]``, or ``[batch, iterations, ...]`` with NaN after a row's end.
    Only running rows are stored, and a column is assembled when it is read, so one slow row of a
    large batch costs little memory.
    """

    _device: torch.device | None = None

    def __init__(self, size: int, batched: bool) -> None:
        self._size = size
        self._batched = batched
        self._records: list[tuple[Tensor, dict[str, Tensor]]] = []
        self._names: dict[str, None] = {}
        self._tables: list[Table] = []
        """These are split into records only when the history is read."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_records": self._all_records(), "_tables": [], "_device": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_tables": []} | state)

    def _all_records(self) -> list[tuple[Tensor, dict[str, Tensor]]]:
        records = [table.record() for table in self._tables] + self._records
        return records if self._device is None else map_leaves(lambda each: each.to(self._device), records)

    def read_on(self, device: torch.device) -> None:
        """From now on, copy the columns to the ``device`` when they are read."""
        self._device = device

    def append_table(self, table: Table) -> None:
        """Record the iterations in a ``table``."""
        self._tables.append(table)
        self._names.update(dict.fromkeys(table.columns))

    def append(self, rows: Tensor, values: dict[str, Tensor]) -> None:
        """Record one iteration of the given rows; ``values["iteration"]`` counts from 1."""
        self._records.append((rows, values))
        self._names.update(dict.fromkeys(values))

    def row(self, index: int) -> "History":
        """The history of one row, as that of a single solve."""
        single = History(1, batched=False)
        for rows, values in self._all_records():
            if (own := rows == index).any():
                single.append(rows[own] * 0, {name: entries[own] for name, entries in values.items()})
        return single

    def packed(self) -> list[tuple[Tensor, dict[str, Tensor]]]:
        """The records, merged into as few as possible; appending them to a new history restores this one."""
        groups: dict[tuple[str, ...], list[tuple[Tensor, dict[str, Tensor]]]] = {}
        for record in self._all_records():
            groups.setdefault(tuple(record[1]), []).append(record)
        return [
            (
                torch.cat([rows for rows, _ in group]),
                {name: torch.cat([values[name] for _, values in group]) for name in names},
            )
            for names, group in groups.items()
        ]

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._names:
            known = ", ".join(self._names) or "none, since the solve took no iterations"
            raise KeyError(f"No column {name!r}; this history has {known}.")
        every = self._all_records()
        records = [(rows, values) for rows, values in every if name in values]
        rows = torch.cat([rows for rows, _ in records])
        iteration = torch.cat([values["iteration"] for _, values in records])
        entries = torch.cat([values[name] for _, values in records])
        count = int(torch.cat([values["iteration"] for _, values in every]).max())
        if not entries.is_floating_point() and len(entries) < self._size * count:
            entries = entries.double()
        column = entries.new_empty((self._size, count, *entries.shape[1:]))
        if column.is_floating_point():
            column.fill_(torch.nan)
        column[rows, iteration - 1] = entries
        return column if self._batched else column[0]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"History({', '.join(self._names)})"
