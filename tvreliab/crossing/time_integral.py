"""From inner results at time nodes to a failure probability over time.

Let P(t) be the probability of being in a failed state, nu(t) the outcrossing rate, and t1 the start
of the period. There are two formulas for the probability of a failure by the time t:

    nested (given R):  1 - (1 - P(t1)) exp(-N(t)),    N(t) = integral of nu / (1 - P) from t1 to t
    upper bound:       P(t1) + N(t),                  N(t) = integral of nu from t1 to t.

nu / (1 - P) is the rate among the states that are safe, and stands in for the hazard. The *count*
N(t) is the sum of three parts, each integrated in the way that suits it.

1. The rises of P. Smooth motion leaves the safe set at the rate `out` and returns at the rate
   `back`, and out - back is the dP/dt that it causes. So out = min(out, back) + max(0, dP/dt).
   The second term is integrated as a difference of P between nodes. Quadrature would miss the
   sudden rise where a member with little scatter in its loads degrades.
2. The steady rate: the jumps, plus min(out, back). It is smooth in time, but can change by orders
   of magnitude, so it is taken to be exponential between nodes.
3. The redraws of a regular sequence: a load that takes a new value at fixed times, such as yearly
   maxima. Their crossings happen at known times, so they are taken out of the steady rate and make
   steps in N(t). With several sequences this is done for the slowest one; the others stay in.

The *nodes* are the times at which the inner problems were solved. Leading axes, written "...", are
for the samples of R, and for the two halves of each one's lines (see `Conditional.fields`).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from tvreliab.crossing.inner import InnerResults
from tvreliab.numeric.arrays import TINY, Array, ratio, running_sum
from tvreliab.period.search import Window

# A probability is kept below this, so that its beta and 1 / (1 - P) are finite.
LARGEST_PROBABILITY = 1 - 1e-15

_LARGEST_GROWTH = 600  # of a log rate over one interval; exp overflows at 709
_TIME_ROUNDING = 1e-9  # times that differ by this share of the period are the same
# If P grows by less than this factor, the shape of its rise would be a ratio of tiny differences.
_LEAST_SHAPED_RISE = 1.001
# The times that are added to the nodes for discounting. They cost no inner problems.
_DISCOUNT_TIMES = 120


@dataclass(frozen=True)
class CrossingCount:
    """The count N(t), by its three parts in each interval between `nodes`.

    With `nested`, the parts are already divided by 1 - P.
    """

    nodes: Array  # (nodes,): rising times, from the start of the period to its end
    nested: bool
    p_failed: Array  # (..., nodes): P
    steady: Array  # (..., intervals): the integral of the steady rate
    growth: Array  # (..., intervals): the log of that rate at the end over that at the start
    rises: Array  # (..., intervals): the count from the rise of P
    redraw_times: Array  # (redraws,)
    after_redraws: Array  # (..., redraws + 1): entry k is the count from the first k redraws

    @classmethod
    def of(
        cls, results: InnerResults, nodes: Array, nested: bool, redraw_times: Array | None = None
    ) -> "CrossingCount":
        """From `results` with fields of the shape (..., nodes, combinations).

        Without `redraw_times`, the redraws stay in the steady rate, spread evenly over the period.
        """
        p_failed = np.minimum(results.failed.sum(axis=-1), LARGEST_PROBABILITY)
        p_safe = 1 - p_failed
        rate = (results.jumps + np.minimum(results.out, results.back)).sum(axis=-1)

        if redraw_times is None:
            redraw_times = np.zeros(0)
            after_redraws = np.zeros((*p_failed.shape[:-1], 1))
        else:
            redraw_rate = results.slowest_redraws.sum(axis=-1)
            rate = rate - redraw_rate
            if nested:
                redraw_rate = redraw_rate / p_safe
            after_redraws = _count_after_redraws(redraw_rate, nodes, redraw_times, nested)

        rate = rate.clip(0)  # noise or rounding can leave it just below zero
        rises = _rises(results)
        if nested:
            rate = rate / p_safe
            # With the logarithmic mean of 1 - P, this is the integral of dP / (1 - P).
            mean_p_safe, _ = _exponential_mean(p_safe)
            rises = rises / mean_p_safe
        mean_rate, growth = _exponential_mean(rate)
        steady = mean_rate * np.diff(nodes)
        return cls(nodes, nested, p_failed, steady, growth, rises, redraw_times, after_redraws)

    @property
    def by_interval(self) -> Array:
        """(..., intervals): the count within each, but for the redraws at known times."""
        return self.steady + self.rises

    def probability(
        self, times: Array, without_initial: bool = False, window: Window | None = None
    ) -> Array:
        """(..., len(times)): the formula's value for the periods that end at these times.

        `without_initial` leaves out P(t1). With a `window`, the formula starts afresh at
        `window.opens`. The nested one is then multiplied by the probability of surviving until
        `window.survived`, so that it is the joint probability of that survival and a later failure.
        """
        count = self._count_until(times)
        initial = self.p_failed[..., :1]
        if without_initial:
            initial = np.zeros_like(initial)
        survival = np.ones(1)
        if window is not None:
            in_service = self._count_until(np.array([window.survived]))
            survival = (1 - initial) * np.exp(-in_service)
            if window.opens > window.survived:
                # That time is a node, unless P is constant.
                opening = int(np.abs(self.nodes - window.opens).argmin())
                initial = self.p_failed[..., opening : opening + 1]
                # P has the value of a redraw at that very time, so its crossing must not count too.
                before_opening = self._count_until(np.array([window.opens]), inclusive=True)
            else:  # a structure that has survived until now is not in a failed state
                initial = np.zeros_like(initial)
                before_opening = in_service
            count = np.maximum(count - before_opening, 0.0)
        if not self.nested:
            return initial + count
        return survival * (initial - (1 - initial) * np.expm1(-count))

    def discounted(self, discount: float, window: Window | None = None) -> Array:
        """(..., 1): E[exp(-discount (T - today))] for the time T of the first failure.

        Today is the end of any service history, and a failure after the period counts as zero. The
        probability of each short step is multiplied by the mean discount factor over that step.
        """
        assert window is None or window.opens == window.survived, "costs count from today"
        today = self.nodes[0] if window is None else window.survived
        # The steps are shortest near today, where the factor is largest.
        times = today + (self.nodes[-1] - today) * np.linspace(0, 1, _DISCOUNT_TIMES) ** 2
        times = np.union1d(self.nodes[self.nodes >= today], times)
        failed = self.probability(times, window=window)
        factors = np.exp(-discount * (times[:-1] - today)) * exprel(-discount * np.diff(times))
        return np.asarray(failed[..., :1] + np.diff(failed, axis=-1) @ factors[:, None])

    def _count_until(self, times: Array, inclusive: bool = False) -> Array:
        """(..., len(times)): N(t), also between the nodes.

        A redraw at t itself belongs to the period that begins then, and counts only if `inclusive`.

        By the fraction x of an interval, an exponential rate has given the share
        (exp(x growth) - 1) / (exp(growth) - 1) of its integral. exprel(y) is (exp(y) - 1) / y.
        """
        k, fraction = _locate(self.nodes, times)
        count = running_sum(self.by_interval)[..., k]
        growth = self.growth[..., k]
        count += self.steady[..., k] * fraction * exprel(fraction * growth) / exprel(growth)
        if self.rises.any():
            share = _share_of_rise(self.p_failed[..., k], self.p_failed[..., k + 1], fraction)
            count += self.rises[..., k] * share
        rounding = _TIME_ROUNDING * (self.nodes[-1] - self.nodes[0])
        until = times + rounding if inclusive else times - rounding
        redraws_passed = self.redraw_times.searchsorted(until)
        return np.asarray(count + self.after_redraws[..., redraws_passed])


def _rises(results: InnerResults) -> Array:
    """(..., intervals): by how much smooth motion raises P.

    Each combination of loads has its own rise, taken from P(failed | combination) and multiplied by
    the combination's probability. That is the mean of its values at the two ends, weighted by
    P(failed | combination) there. Its own change is the work of jumps, which are counted already.
    """
    joint, given_on = results.failed, results.failed_given_on
    chance = ratio(
        joint[..., 1:, :] + joint[..., :-1, :], given_on[..., 1:, :] + given_on[..., :-1, :]
    )
    return np.asarray((chance * np.maximum(np.diff(given_on, axis=-2), 0.0)).sum(axis=-1))


def _count_after_redraws(rate: Array, nodes: Array, redraw_times: Array, nested: bool) -> Array:
    """(..., redraws + 1): the running count, from a `rate` (..., nodes) that spreads them evenly.

    That rate is the chance p that one redraw crosses, times their number over the length of the
    period. A redraw is one trial, and multiplies the survival exp(-N) by 1 - p. So in the `nested`
    formula it counts as -ln(1 - p).
    """
    time_per_redraw = (nodes[-1] - nodes[0]) / len(redraw_times)
    counts = time_per_redraw * _interpolated(rate, nodes, redraw_times)
    if nested:
        counts = -np.log1p(-np.minimum(counts, LARGEST_PROBABILITY))
    return running_sum(counts)


def _locate(nodes: Array, times: Array) -> tuple[Array, Array]:
    """The interval that each time lies in, and the fraction of that interval which has passed."""
    k = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
    return k, (times - nodes[k]) / (nodes[k + 1] - nodes[k])


def _interpolated(rate: Array, nodes: Array, times: Array) -> Array:
    """(..., times): a rate that is exponential between the nodes, or straight where one is zero."""
    k, fraction = _locate(nodes, times)
    before, after = rate[..., k].clip(0), rate[..., k + 1].clip(0)
    exponential = before ** (1 - fraction) * after**fraction
    straight = before + fraction * (after - before)
    return np.where((before > 0) & (after > 0), exponential, straight)


def _exponential_mean(values: Array) -> tuple[Array, Array]:
    """The mean and the growth in each interval, of an exponential through `values` (..., nodes).

    From a to b, the growth is ln(b / a) and the mean is (b - a) / ln(b / a). If either is zero, no
    exponential passes through both. The mean is then that of a straight line, and the growth is
    zero, so that the count is spread evenly. `nodes.py` halves such an interval if it matters.
    """
    a, b = values[..., :-1], values[..., 1:]
    both_positive = (a > 0) & (b > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.where(both_positive, np.log(b) - np.log(a), 0.0)
    growth = growth.clip(-_LARGEST_GROWTH, _LARGEST_GROWTH)
    # This is (b - a) / ln(b / a), in a form that holds at a = b and cannot overflow.
    logarithmic_mean = np.maximum(a, b) * exprel(-np.abs(growth))
    return np.where(both_positive, logarithmic_mean, 0.5 * (a + b)), growth


def _share_of_rise(p_before: Array, p_after: Array, fraction: Array) -> Array:
    """The share of an interval's rise in -ln(1 - P) that has come by a `fraction` of its length.

    Beta is taken to be linear in time, so that most of a rise far in the tail comes late.
    """
    score_before = ndtri(np.maximum(p_before, TINY))
    score_after = ndtri(np.maximum(p_after, TINY))
    p_now = ndtr(score_before + fraction * (score_after - score_before))
    log_safe_before = np.log1p(-p_before)
    share = ratio(np.log1p(-p_now) - log_safe_before, np.log1p(-p_after) - log_safe_before)
    has_shape = (p_after > _LEAST_SHAPED_RISE * p_before) & (fraction < 1)
    return np.where(has_shape, share.clip(0, 1), fraction)
