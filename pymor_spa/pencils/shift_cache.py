"""The factorizations of A + p·E that a run keeps alive."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial

from pymor_spa.errors import SingularModelError
from pymor_spa.failures import unstable_pole_found_error
from pymor_spa.linalg.factorization import Factorization
from pymor_spa.linalg.machine import core_count, default_memory_budget, in_parallel, in_threads
from pymor_spa.pencils.pencil import Pencil

#: No more factorizations than this are kept, since older shifts are hardly ever chosen again.
_MAX_FACTORIZATIONS = 24
#: A factorization that takes less time than so many ADI steps is cheap to make again.
_MAX_CHEAP_COST = 3
#: By default, such factorizations get no more bytes than this.
_CHEAP_FACTORIZATION_BUDGET = 6e8

Task = Callable[[complex, Factorization], None]


class ShiftCache:
    """A cache of factorizations by shift.

    It drops the least recently used ones to stay within a memory budget, but always allows one.
    """

    def __init__(self, pencil: Pencil, budget: float | None, static: Factorization) -> None:
        """Start an empty cache. `static` is the factorization of A, which also tells how large the others will be."""
        self._pencil = pencil
        self._static = static
        self._users_budget = budget
        self._budget = budget or default_memory_budget()
        self.alive: OrderedDict[complex, Factorization] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple]:
        return type(None), ()  # factorizations cannot be copied

    def release(self) -> dict[complex, Factorization]:
        """Hand over the factorizations that are alive. They are freed once the caller drops them."""
        released = self.alive
        self.alive = OrderedDict()
        return released

    def apply(self, tasks: Sequence[Task], shifts: Sequence[complex], columns: int) -> None:
        """Run each task with each shift, side by side. The shifts that are still cached come first.

        The shift 0 stands for A itself. The tasks have so many `columns` together.
        """
        budget = self._budget_for(columns)
        waiting = list(shifts)
        while waiting:
            nonzero = [shift for shift in waiting if shift]
            if not any(shift in self.alive for shift in nonzero):
                self._make_room(nonzero[: core_count()], budget)
            self.prepare(nonzero, budget)
            ready = [shift for shift in waiting if shift == 0 or shift in self.alive]
            if not ready:  # not even one fits in the budget
                ready = waiting[:1]
            jobs = [partial(task, p, self[p] if p else self._static) for p in ready for task in tasks]
            in_parallel(*jobs)
            del jobs  # they hold factorizations that may have to go
            waiting = [shift for shift in waiting if shift not in ready]

    def prepare(self, shifts: Sequence[complex], budget: float | None = None) -> None:
        """Factorize side by side as many of the next shifts as fit, which uses the cores best."""
        missing = [shift for shift in dict.fromkeys(shifts) if shift not in self.alive]
        while missing and not self._fits(missing, budget or self._budget):
            missing.pop()
        self.alive.update(zip(missing, in_threads(self._factorize, missing), strict=True))

    def __getitem__(self, shift: complex) -> Factorization:
        """Return the factorization for a shift, and make it first if it is not cached."""
        if shift not in self.alive:
            self._make_room([shift], self._budget)
            self.alive[shift] = self._factorize(shift)
        self.alive.move_to_end(shift)
        return self.alive[shift]

    def _budget_for(self, columns: int) -> float:
        """Return the bytes that the factorizations may hold, if they solve for so many right-hand sides."""
        is_cheap = self._pencil.symmetric and self._pencil.factorization_cost(columns) < _MAX_CHEAP_COST
        if is_cheap and not self._users_budget:
            return min(self._budget, _CHEAP_FACTORIZATION_BUDGET)
        return self._budget

    def _make_room(self, shifts: list[complex], budget: float) -> None:
        """Drop the oldest factorizations until those for these shifts fit."""
        while shifts and self.alive and not self._fits(shifts, budget):
            self.alive.popitem(last=False)

    def _fits(self, shifts: list[complex], budget: float) -> bool:
        """Tell whether the factorizations for these shifts fit beside those that are alive."""
        used = sum(factorization.nbytes for factorization in self.alive.values())
        needed = sum(self._static.nbytes * (2 if shift.imag else 1) for shift in shifts)
        return used + needed <= budget and len(self.alive) + len(shifts) <= _MAX_FACTORIZATIONS

    def _factorize(self, shift: complex) -> Factorization:
        try:
            return self._pencil.factorize(1, shift)
        except SingularModelError as error:
            raise unstable_pole_found_error('an ADI shift hit the mirror image of a pole', -shift) from error
