"""Some rows of a table, as a table."""

import numpy as np
from numpy.typing import NDArray

from campaign._tables.body import Coded
from campaign._tables.table import Table


class Rows(Table):
    """The `rows` of the `whole` table. Messages still give the lines of its file."""

    def __init__(self, whole: Table, rows: NDArray[np.intp]) -> None:
        vars(self).update(vars(whole))
        self.whole, self._rows = whole, rows

    def __len__(self) -> int:
        return len(self._rows)

    def line(self, row: int) -> int:
        return self.whole.line(int(self._rows[row]))

    def numbers(self, name: str) -> NDArray[np.float64]:
        return self.whole.numbers(name)[self._rows]

    def labels(self, name: str) -> Coded:
        labels, codes = self.whole.labels(name)
        used, codes = np.unique(codes[self._rows], return_inverse=True)
        return Coded([labels[code] for code in used.tolist()], codes)
