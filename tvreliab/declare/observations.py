"""Data about a model: load records, and margins that were seen to be positive."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.declare.limit_states import margin_of
from tvreliab.declare.marginal import MarginalAt
from tvreliab.declare.time import live, moves_randomly
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.graph.time_axis import axis_of
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.quadrature import nodes_for
from tvreliab.processes.base import RATE, TIMING, Declaration, Regular
from tvreliab.processes.likelihood import HasMaxima, HasPulses, PulseRecord

MAX_VALUES = 100_000
_MOST_NODES = 200_000  # values of the process that one likelihood may look at


def evidence(name: str, margin: Any) -> Tensor:
    """Record that `margin > 0` was seen: a proof load was carried, or no crack was found.

    Every element of a vector margin was positive. If it varies in time, say when with `tv.at`.
    """
    margin = margin_of(checks.new_name(name, "evidence"), margin, "margin")
    return pm.Potential(name, pt.switch(margin > 0, 0.0, -np.inf))


@dataclass(frozen=True)
class _Record:
    """The `values` of a process. `now` is what they are at present, if they are a `pm.Data`."""

    owner: str
    model: Any
    process: Tensor
    values: Tensor
    now: Array

    @classmethod
    def of(cls, function: str, process: Any, values: Any) -> "_Record":
        model = checks.open_model(f"tv.{function}")
        process = model.named_vars.get(process, process) if isinstance(process, str) else process
        own = any(process is v for v in model.root.deterministics)
        if not (own and mk.is_marked(mk.unnamed(process), mk.Process)):
            raise ModelError(
                f"tv.{function} needs a process of this model, such as tv.RectangularWave returns, "
                f"not {process!r}. For an ordinary variable, use observed=."
            )
        owner = f"{function} of {process.name!r}"
        record = cls(owner, model, process, *_vector(owner, "the record", values))
        if process.ndim:
            raise ModelError(f"{owner}: the process must be a scalar.")
        if moves_randomly(record.parameters):
            raise ModelError(
                f"{owner}: its parameters depend on another process, or on a variable whose "
                "distribution changes in time, so the record has no likelihood in closed form. "
                "Write one with observed= or pm.Potential."
            )
        return record

    @property
    def declared(self) -> Declaration:
        return mk.declaration_of(mk.unnamed(self.process).owner)

    @property
    def parameters(self) -> list[Tensor]:
        """Those of its amplitude, and of its timing."""
        timing = [value for name, value in self.declared.parameters.items() if name in TIMING]
        return [*self.declared.amplitude.owner.inputs, *timing]

    @property
    def present_rate(self) -> float:
        """Zero if the rate is random, or changes in time."""
        return float(checks.present_value(self.declared.parameters[RATE]) or 0.0)

    def refusal(self, what: str) -> ModelError:
        """For a kind that has no likelihood of `what`, with the record that would serve."""
        kind = self.declared.kind
        if issubclass(kind, HasMaxima):
            cure = "Use tv.observe_maxima."
        elif issubclass(kind, HasPulses):
            cure = "Use tv.observe_pulses."
        else:
            cure = "Write the likelihood with observed= or pm.Potential."
        return ModelError(
            f"{self.owner}: this kind of process ({kind.title}) has no {what}. {cure}"
        )

    @property
    def changes(self) -> bool:
        """Whether the process changes in time."""
        return any(mk.is_marked(v, mk.Time) for v in live(self.parameters))

    def nodes(
        self, starts: Array, levels: Array | None, spans: Array, blocks: int
    ) -> tuple[Array, Array]:
        """Times within `spans`, and weights, that count the values above `levels` from `starts`."""
        if not self.changes:
            return spans.mean(axis=1)[:1], np.diff(spans).sum(axis=0)

        def examples(t: Array) -> Array:
            own = self.marginal(
                (starts if levels is None else levels)[:, None], starts[:, None] + t
            )
            counts = own.parameter(RATE) * (1.0 if levels is None else own.exceedance)
            return np.vstack(
                [checks.typical_value(self.owner, counts, x) for x in (0, 0.5, -0.5, 1.5, -1.5)]
            )

        times, weights, enough = nodes_for(examples, spans, 100 // blocks, _MOST_NODES // blocks)
        if not enough:
            raise ModelError(
                f"{self.owner}: the process changes too fast to be followed at {len(times):,} "
                "times. Split the record, or replace a fast cycle by its effect on average."
            )
        return times, weights

    @property
    def filled(self) -> Tensor:
        """The values, with a harmless one in each gap."""
        known = self.now[~np.isnan(self.now)]
        return pt.switch(pt.isnan(self.values), known[0] if len(known) else 1.0, self.values)

    def marginal(self, x: Any, t: Any) -> MarginalAt:
        return MarginalAt(self.model, self.declared, as_float(x), as_float(t))

    def per_value(self, label: str, given: Any) -> Tensor:
        tensor, now = _vector(self.owner, label, given)
        if now.shape != self.now.shape or np.isnan(now).any():
            raise ModelError(f"{self.owner}: {label} needs a number for each of the values.")
        return tensor

    def declare(self, kind: str, log_likelihood: Tensor) -> Tensor:
        stem = f"{self.model.name_of(self.process.name)}_{kind}"
        names = (stem if k == 1 else f"{stem}_{k}" for k in count(1))
        name = next(n for n in names if self.model.name_for(n) not in self.model.named_vars)
        return pm.Potential(name, log_likelihood)


def _vector(owner: str, label: str, given: Any) -> tuple[Tensor, Array]:
    tensor = given if isinstance(given, pt.TensorVariable) else None
    try:
        if np.asarray(given if tensor is None else 0).dtype.kind in "mM":
            raise TypeError
        plain = checks.present_value(tensor) if tensor is not None else given
        if isinstance(plain, pd.Series):
            plain = plain.to_numpy(float, na_value=np.nan)
        now: Array = np.ma.filled(np.ma.asarray(plain, dtype=float), np.nan)
    except (TypeError, ValueError):
        now = np.array(np.inf)
    if now.ndim != 1 or np.isinf(now).any():
        raise ModelError(
            f"{owner}: {label} must be one column of numbers, in the model's units, with NaN for "
            "any that is missing."
        )
    if len(now) > MAX_VALUES:
        raise ModelError(
            f"{owner}: {label} has {len(now):,} values; the limit is {MAX_VALUES:,}. Take maxima "
            "over longer blocks, or raise the threshold."
        )
    return as_float(now if tensor is None else tensor), now


def _starts(record: _Record, values: Any, block: float, start: Any, times: Any) -> Tensor:
    checks.one_of(record.owner, required=False, start=start, times=times)
    if times is not None:
        return record.per_value("times", times)
    if record.changes and isinstance(values, pd.Series) and values.index.dtype.kind in "iufM":
        steps = np.diff(values.index.to_numpy()).astype(float)
        if len(steps) and not 0 < steps.max() < 1.2 * steps.min():
            raise ModelError(
                f"{record.owner}: the process changes in time, and the record's index does not "
                "rise in equal steps. Give times=, the model's time at the start of each block."
            )
    model = pm.Model.get_context(error_if_none=False)
    opening = 0.0 if model is None else axis_of(model).start
    if record.changes and start is None:
        length = block * len(record.now)
        end = opening + length
        announce(
            [
                Diagnostic(
                    Code.RECORD_TIMES_ASSUMED,
                    f"{record.owner}: the record is taken to run from time {opening:g} to {end:g}, so "
                    f"the future begins at {end:g}. Give start={opening:g} to confirm that, or "
                    f"start={opening - length:g} for a record that ends at time {opening:g}.",
                )
            ]
        )
    first = checks.parameter(
        record.owner, "start", opening if start is None else start, scalar=True
    )
    return first + block * pt.arange(record.values.shape[0])


def _block_nodes(record: _Record, block: float, starts: Tensor, x: Tensor) -> tuple[Array, Array]:
    """Times within a block, and the width that each stands for. The blocks' maxima are `x`."""
    draws = np.inf
    if issubclass(record.declared.kind, Regular):
        draws = block * record.present_rate
        if draws < 20 and (draws < 0.5 or abs(draws - round(draws)) > 1e-6):
            raise ModelError(
                f"{record.owner}: a block must hold a whole number of the process's values, but "
                f"holds {draws:.4g}."
            )
    if record.changes and draws < 400:
        count = round(draws)
        return block * (np.arange(count) + 0.5) / count, np.full(count, block / count)
    some = np.unique(np.linspace(0, len(record.now) - 1, 7).astype(int))
    first, levels = (checks.typical_value(record.owner, own)[some] for own in (starts, x))
    return record.nodes(first, levels, np.array([[0.0, block]]), len(record.now))


def observe_maxima(
    process: Any,
    values: Any,
    block: float = 1,
    *,
    threshold: Any = None,
    start: Any = None,
    times: Any = None,
) -> Tensor:
    """Record the largest value of `process` in each of a run of blocks of time.

    Parameters
    ----------
    values
        One maximum for each block. NaN marks a block with no record.
    block
        The length of a block, in the model's unit of time.
    threshold
        Values up to this say only that it was not exceeded. It is a number, or one for each block.
    start, times
        Where the process changes in time: when the first block began, or when each one did.
    """
    record = _Record.of("observe_maxima", process, values)
    owner, kind = record.owner, record.declared.kind
    if isinstance(block, bool) or not (
        isinstance(block, int | float | np.number) and 0 < block < np.inf
    ):
        raise ModelError(f"{owner}: block must be a positive number, not {block!r}.")
    if not issubclass(kind, HasMaxima):
        raise record.refusal("formula for its maxima")
    if np.isnan(record.now).all():
        raise ModelError(f"{owner}: the record has no values.")
    ties = int((np.diff(record.now[record.now > np.nanmin(record.now)]) == 0).sum())
    if kind.can_repeat_a_maximum(record.declared) and ties > 2 + 0.12 * len(record.now):
        announce(
            [
                Diagnostic(
                    Code.MAXIMA_REPEAT,
                    f"{owner}: {ties} maxima repeat the one before, as when one pulse spans several "
                    "blocks. They count as independent, so the posterior is too narrow. Use longer "
                    "blocks, or tv.observe_pulses.",
                )
            ]
        )
    floor = as_float(0.0 if record.declared.intermittent else -np.inf)
    if threshold is not None:
        floor = pt.maximum(floor, _threshold(record, threshold))
    # At exactly zero, the log CDF of a positive amplitude has no gradient.
    x = pt.maximum(record.filled, floor)
    x = pt.switch(pt.eq(x, 0), 1e-12 * (np.nanmax(np.abs(record.now)) or 1.0), x)
    starts = _starts(record, values, float(block), start, times)
    offsets, widths = _block_nodes(record, float(block), starts, x)
    marginal = record.marginal(x[:, None], starts[:, None] + offsets)
    log_cdf, log_pdf = kind.block_maximum(marginal, as_float(widths))
    each = pt.switch(record.filled > floor, log_pdf, log_cdf)
    return record.declare("maxima", pt.switch(pt.isnan(record.values), 0.0, each).sum())


def _threshold(record: _Record, threshold: Any) -> Tensor:
    if np.ndim(threshold) if not isinstance(threshold, pt.TensorVariable) else threshold.ndim:
        return record.per_value("threshold", threshold)
    return checks.parameter(record.owner, "threshold", threshold)


def _spans(owner: str, exposure: Any) -> Array:
    """(spans, 2): when the process was watched."""
    try:
        table = np.array(exposure, dtype=float)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    spans = np.atleast_2d([0.0, table] if not table.ndim else table)
    if spans.ndim == 2 and spans.shape[1] == 2 and len(spans) and np.isfinite(spans).all():
        spans = spans[np.argsort(spans[:, 0])]
        if (np.diff(spans.ravel()) >= 0).all() and np.diff(spans).sum() > 0:
            return spans
    raise ModelError(
        f"{owner}: exposure must be a positive length of time, (t1, t2), or a list of such pairs "
        f"that do not overlap, not {exposure!r}."
    )


def observe_pulses(
    process: Any, amplitudes: Any, exposure: Any = None, threshold: Any = None, *, times: Any = None
) -> Tensor:
    """Record the amplitude of each renewal of `process`.

    Parameters
    ----------
    amplitudes
        NaN marks a pulse that was counted but not measured. The list may be empty.
    exposure
        How long the process was watched, so that its rate is learned too: T, (t1, t2), or a list
        of such pairs if the record has gaps. Without it, the number of pulses says nothing.
    threshold
        Only pulses above this were recorded.
    times
        When each pulse began. It is needed where the process changes in time.
    """
    record = _Record.of("observe_pulses", process, amplitudes)
    owner, kind = record.owner, record.declared.kind
    if not issubclass(kind, HasPulses):
        raise record.refusal("pulses")
    if times is None and record.changes and len(record.now):
        raise ModelError(f"{owner}: the process changes in time, so give the times= of its pulses.")
    if exposure is None and np.isnan(record.now).all():
        raise ModelError(f"{owner}: there is neither an amplitude nor an exposure.")
    t = pt.zeros_like(record.values) if times is None else record.per_value("times", times)
    pulses, level, log_above = record.marginal(record.filled, t), None, as_float(0.0)
    if threshold is not None:
        level = checks.parameter(owner, "threshold", threshold, scalar=True)
        wanted = f"at most the smallest amplitude, {np.nanmin(record.now, initial=np.inf):g}"
        checks.require(owner, "threshold", level, lambda x: ~(record.now < x), wanted)
        log_above = pt.log(record.marginal(level, t).exceedance)
    each = pt.switch(pt.isnan(record.values), log_above, pulses.log_pdf)
    if level is not None:  # a pm.Data may change after the check above
        each = pt.switch(record.values < level, -np.inf, each)
    if exposure is None:
        return record.declare("pulses", (each - log_above).sum())
    spans = _spans(owner, exposure)
    if times is not None:

        def watched(x: Array) -> Any:
            return ((x[:, None] >= spans[:, 0]) & (x[:, None] <= spans[:, 1])).any(axis=1)

        checks.require(owner, "times", t, watched, "within the exposure")
    levels = None if level is None else checks.typical_value(owner, level)[None]
    nodes, widths = record.nodes(np.zeros(1), levels, spans, 1)
    counted_above = 0.0 if level is None else level
    counted = PulseRecord(
        owner=owner,
        pulse_count=t.shape[0],
        present_count=len(record.now),
        has_threshold=level is not None,
        at_pulses=record.marginal(counted_above, t),
        over_watch=record.marginal(counted_above, nodes),
        widths=widths,
        present_rate=record.present_rate,
    )
    return record.declare("pulses", each.sum() + kind.log_likelihood_of_times(counted))
