"""Whether screening is worth going on with. Its error bound grows with every step, and so do the contenders."""

_SAVED = 1 / 3  # kernel values for each candidate, by a screened pass in place of an exact one
_SAVED_ON_A_MAP = 10  # where the exact pass runs in torch, since it keeps no copy
_TRIAL = 4  # kernel values for each candidate, which may be spent before the spending is judged
_FETCH_COST = 256  # of a contender, in kernel values, beyond one for each point held


class ContenderBudget:
    """Counts the kernel values spent on contenders that lose.

    Giving up means taking every step again with exact sums. So it pays to give up early, on a forecast.
    """

    def __init__(self, candidates: int, expected_steps: int, mapped: bool) -> None:
        self._saved = _SAVED_ON_A_MAP if mapped else _SAVED
        self._candidates = candidates
        self._expected_steps = expected_steps
        self._spent = 0
        self.steps = 0
        self.most_contenders = _TRIAL * candidates // _FETCH_COST + 1

    def affords(self, contenders: int, held: int) -> bool:
        """Spend what it takes to confirm so many contenders, against so many points."""
        self._spent += (contenders - 1) * (held + _FETCH_COST)
        if contenders > self.most_contenders:
            return False
        if self._spent <= _TRIAL * self._candidates:
            return True
        # Both the contenders and the cost of each grow in step with the points held, so the total grows as a cube.
        steps = max(self._expected_steps, self.steps)
        return self._spent * (steps / self.steps) ** 3 <= self._saved * self._candidates * steps
