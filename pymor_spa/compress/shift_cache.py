"""The factorizations of A + p·E that a run keeps alive."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

from pymor_spa.errors import SingularModelError
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import in_threads
from pymor_spa.linalg.pencil import Pencil
from pymor_spa.systems.failures import found_unstable

#: Older shifts are hardly ever chosen again.
_MOST_ALIVE = 24


class ShiftCache:
    """Drops the least recently used factorization to stay within a memory budget. One is always allowed."""

    def __init__(self, pencil: Pencil, budget: float, static: Factorization) -> None:
        self._pencil, self._budget, self._static = pencil, budget, static
        self.alive: OrderedDict[complex, Factorization] = OrderedDict()

    def apply(self, tasks: Sequence[Callable[[complex, Factorization], None]], shifts: Sequence[complex]) -> None:
        """Run each task with each shift, side by side. Those still alive come first, and 0 stands for A itself."""
        waiting = list(shifts)
        while waiting:
            self.prepare([shift for shift in waiting if shift])
            ready = [shift for shift in waiting if shift == 0 or shift in self.alive] or waiting[:1]
            jobs = [partial(task, p, self[p] if p else self._static) for p in ready for task in tasks]
            in_threads(lambda job: job(), jobs)
            del jobs  # they hold factorizations that may have to go
            waiting = [shift for shift in waiting if shift not in ready]

    def prepare(self, shifts: Sequence[complex]) -> None:
        """Factorize side by side as many of the next shifts as fit, which uses the cores best."""
        missing = [shift for shift in dict.fromkeys(shifts) if shift not in self.alive]
        while missing and not self._fits(missing):
            missing.pop()
        self.alive.update(zip(missing, in_threads(self._factorize, missing), strict=True))

    def __getitem__(self, shift: complex) -> Factorization:
        if shift not in self.alive:
            while self.alive and not self._fits([shift]):
                self.alive.popitem(last=False)
            self.alive[shift] = self._factorize(shift)
        self.alive.move_to_end(shift)
        return self.alive[shift]

    def _fits(self, shifts: list[complex]) -> bool:
        used = sum(factorization.nbytes for factorization in self.alive.values())
        needed = sum(self._static.nbytes * (2 if shift.imag else 1) for shift in shifts)
        return used + needed <= self._budget and len(self.alive) + len(shifts) <= _MOST_ALIVE

    def _factorize(self, shift: complex) -> Factorization:
        try:
            return self._pencil.factorize(1, shift)
        except SingularModelError as error:
            raise found_unstable('an ADI shift hit the mirror image of a pole', -shift) from error
