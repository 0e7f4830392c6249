"""Step responses by SciPy alone, and the best PI under a limit on overshoot by brute force."""

import numpy as np
from scipy import signal

from tests.support.scipy_loop import discretise


def stepper(plant, h):
    """The function from a PI to its unit setpoint step, by the trapezoid rule every `h`."""
    a, old, new, c, d, lag = discretise(plant, h)
    tops = [signal.ss2tf(a, b[:, None], c[None], [[0.0]])[0][0] for b in (new, old)]
    den = np.poly(a)
    num = np.r_[np.zeros(lag), np.r_[tops[0], 0.0] + np.r_[0.0, tops[1] + d * den]]

    def step(kc, ti, samples):
        loop = np.convolve(num, kc * (np.array([1.0, -1.0]) + h / ti / 2.0))
        closed = np.polynomial.polynomial.polyadd(loop, np.convolve(den, [1.0, -1.0]))
        return signal.lfilter(loop, closed, np.ones(samples))

    return step
