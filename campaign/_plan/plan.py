"""The plan: every point that a campaign has had, and how many runs each is to get."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Plan:
    """Points are only ever appended, so a point's number never changes.

    `designed` marks the points that `[design]` made. `asked` counts the replicates that `[design]`
    now asks for, and `added` those asked for in any other way, which editing the file leaves alone.
    `width` is the most replicates that any point has ever had room for.
    """

    columns: dict[str, NDArray[Any]]
    designed: NDArray[np.bool_]
    asked: Ints
    added: Ints
    width: int

    @classmethod
    def empty(cls, columns: dict[str, NDArray[Any]]) -> Self:
        """A plan with no points, whose inputs have the names and types of `columns`."""
        none = np.zeros(0, np.int64)
        return cls({k: v[:0] for k, v in columns.items()}, np.zeros(0, bool), none, none, 1)

    def __len__(self) -> int:
        return len(self.asked)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def wanted(self) -> Ints:
        return np.maximum(self.asked, self.added)

    def with_points(self, columns: dict[str, NDArray[Any]], *, designed: bool = False) -> Self:
        """Append points, for which no run is wanted yet."""
        size = len(next(iter(columns.values())))
        return replace(
            self,
            columns={k: np.concatenate([v, columns[k]]) for k, v in self.columns.items()},
            designed=np.concatenate([self.designed, np.full(size, designed)]),
            asked=np.pad(self.asked, (0, size)),
            added=np.pad(self.added, (0, size)),
        )

    def with_replicates(self, points: ArrayLike, replicates: ArrayLike) -> Self:
        """Ask for at least this many replicates at these points, whatever `[design]` says."""
        added = self.added.copy()
        np.maximum.at(added, np.asarray(points, int), np.asarray(replicates, int))
        return replace(self, added=added).with_width(int(added.max(initial=0)))

    def with_width(self, width: int) -> Self:
        """Make room for replicates, without asking for runs."""
        return replace(self, width=max(self.width, width))

    def point(self, index: int) -> dict[str, Any]:
        return {name: column[index].item() for name, column in self.columns.items()}
