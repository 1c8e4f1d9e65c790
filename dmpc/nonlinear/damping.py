"""The weight of a proximal term on the inputs, adapted as in the Levenberg-Marquardt method."""

_SHORT_STEP = 0.25  # a step length below it shows that the QP's curvature is far too low
_TOO_DAMPED = 0.9  # a full step that achieves more of its prediction met next to no curvature
_FALL, _MOST_RISE = 4.0, 10.0  # factors on the weight in one step
# The curvature differs between directions, so one cautious step does not justify the return to a
# weight that has failed. This many in a row do.
_CAUTIOUS_STEPS = 4


class Damping:
    """The term is ½ `weight` · |step of the inputs, in spans|²."""

    def __init__(self, least: float) -> None:
        self.weight = self._least = least
        self._failed, self._cautious = 0.0, 0

    def fall(self, achieved: float, predicted: float) -> bool:
        """Lower the weight if the full step was too cautious, and say so."""
        self._cautious = self._cautious + 1 if achieved > _TOO_DAMPED * predicted else 0
        lower = max(self.weight / _FALL, self._least)
        needed = _CAUTIOUS_STEPS if lower <= self._failed else 1
        if lower == self.weight or self._cautious < needed:
            return False
        self.weight, self._cautious = lower, 0
        self._failed = self._failed if lower > self._failed else 0.0
        return True

    def rise(self, length: float, curvature: float, most: float, reliable: bool) -> bool:
        """Raise the weight so that a short step would have been a full one, and say so.

        `curvature` is the QP's along the step. Only `reliable` steps take the weight above `most`.
        """
        if length >= _SHORT_STEP:
            return False
        before = self.weight
        if reliable:
            self._failed, most = before, max(most, _MOST_RISE * before)
        self.weight = max(min(before + min(1 / length - 1, _MOST_RISE) * curvature, most), before)
        return self.weight > before
