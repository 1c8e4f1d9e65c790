"""The weight of a proximal term on the inputs, adapted as in the Levenberg-Marquardt method."""

_SHORT_STEP = 0.25  # a step length below it shows that the QP's curvature is far too low
_TOO_DAMPED = 0.9  # a full step that achieves more of its prediction met next to no curvature
_FACTOR = 4.0  # by which the weight falls
_SETTLED = 0.03  # of a span. After shorter steps the curvature stays as it is.


class Damping:
    """The term is ½ `weight` · |step of the inputs, in spans|²."""

    def __init__(self, least: float) -> None:
        self.weight = self._least = least

    def lower(self, achieved: float, predicted: float) -> bool:
        """Lower the weight if the full step was too cautious, and say so."""
        if self.weight <= self._least or not achieved > _TOO_DAMPED * predicted:
            return False
        self.weight = max(self.weight / _FACTOR, self._least)
        return True

    def raise_(self, length: float, curvature: float, size: float, most: float) -> bool:
        """Raise the weight so that a short step would have been a full one, and say so.

        `curvature` is the QP's along the step, whose largest entry is `size`.
        """
        if length >= _SHORT_STEP:
            return False
        before = self.weight
        self.weight = max(min(before + min(1 / length - 1, 10) * curvature, most), before)
        if size < _SETTLED:  # do not return to a weight that was too low
            self._least = max(self._least, min(_FACTOR * before, self.weight))
        return self.weight > before
