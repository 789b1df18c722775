"""Data about a model: load records, and margins that were seen to be positive."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from tvreliab.declare import checks
from tvreliab.declare.limit_states import margin_of
from tvreliab.declare.maxima import MAXIMA, Marginal
from tvreliab.declare.time import live, moves_randomly
from tvreliab.errors import ModelError, announce
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array

MAX_VALUES = 100_000
_GENTLE = {"Add", "Sub", "Mul", "TrueDiv", "Reciprocal", "Neg", "Exp", "Log", "Pow", "Sqr", "Sqrt"}
_GENTLE |= {"Log1p", "Abs", "Cast", "Identity", "Switch", "ViewOp", "DimShuffle"}
_PER_BLOCK, _PER_EXPOSURE = 48, 1009  # times at which a cycle or a step is followed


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
    def node(self) -> Any:
        return mk.unnamed(self.process).owner

    @property
    def parameters(self) -> list[Tensor]:
        return [
            *self.node.inputs[1].owner.inputs,
            *self.node.inputs[2 : 5 if self.node.op.switched else 3],
        ]

    @property
    def time_steps(self) -> set[str]:
        """The kinds of operation through which the parameters depend on time; empty if none."""
        moving = {v for v in live(self.parameters) if mk.is_marked(v, mk.Time)}
        kinds = {"Identity"} if moving else set()
        for node in toposort(self.parameters, blockers=moving):
            if not moving.isdisjoint(node.inputs) and not isinstance(node.op, mk.Snapshot):
                moving.update(node.outputs)
                kinds.add(type(getattr(node.op, "scalar_op", node.op)).__name__)
        return kinds

    @property
    def filled(self) -> Tensor:
        """The values, with a harmless one in each gap."""
        known = self.now[~np.isnan(self.now)]
        return pt.switch(pt.isnan(self.values), known[0] if len(known) else 1.0, self.values)

    def marginal(self, x: Any, t: Any) -> Marginal:
        return Marginal(self.model, self.node, as_float(x), as_float(t))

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
        now = np.ma.filled(np.ma.asarray(plain, dtype=float), np.nan)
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
    if record.time_steps and isinstance(values, pd.Series) and values.index.dtype.kind in "iufM":
        steps = np.diff(values.index.to_numpy()).astype(float)
        if len(steps) and not 0 < steps.max() < 1.2 * steps.min():
            raise ModelError(
                f"{record.owner}: the process changes in time, and the record's index does not "
                "rise in equal steps. Give times=, the model's time at the start of each block."
            )
    if record.time_steps and start is None:
        end = block * len(record.now)
        announce(
            [
                f"{record.owner}: the record is taken to run from time 0 to {end:g}, so the "
                f"future begins at {end:g}. Give start=0 to confirm that, or start={-end:g} for "
                "a record that ends at time 0."
            ]
        )
    first = checks.parameter(record.owner, "start", 0 if start is None else start, scalar=True)
    return first + block * pt.arange(record.values.shape[0])


def _block_nodes(record: _Record, block: float) -> tuple[Array, Array]:
    """Times within a block, and the width that each stands for."""
    steps, most = record.time_steps, _PER_BLOCK
    if record.node.op.motion == "regular":
        draws = block * float(checks.present_value(record.node.inputs[2]) or 0.0)
        if draws < 20 and (draws < 0.5 or abs(draws - round(draws)) > 1e-6):
            raise ModelError(
                f"{record.owner}: a block must hold a whole number of the process's values, but "
                f"holds {draws:.4g}."
            )
        most = min(most, round(draws))
    nodes = 1 if not steps else min(4, most) if steps <= _GENTLE else most
    return block * (np.arange(nodes) + 0.5) / nodes, np.full(nodes, block / nodes)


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
    owner, node = record.owner, record.node
    if isinstance(block, bool) or not (
        isinstance(block, int | float | np.number) and 0 < block < np.inf
    ):
        raise ModelError(f"{owner}: block must be a positive number, not {block!r}.")
    if node.op.motion not in MAXIMA:
        raise ModelError(
            f"{owner}: overlapping pulses have no such formula. Use tv.observe_pulses."
        )
    if np.isnan(record.now).all():
        raise ModelError(f"{owner}: the record has no values.")
    ties = int((np.diff(record.now[record.now > np.nanmin(record.now)]) == 0).sum())
    if isinstance(node.op, mk.Wave) and ties > 2 + 0.12 * len(record.now):
        announce(
            [
                f"{owner}: {ties} maxima repeat the one before, as when one pulse spans several "
                "blocks. They count as independent, so the posterior is too narrow. Use longer "
                "blocks, or tv.observe_pulses."
            ]
        )
    floor = as_float(0.0 if node.op.switched else -np.inf)
    if threshold is not None:
        floor = pt.maximum(floor, _threshold(record, threshold))
    offsets, widths = _block_nodes(record, float(block))
    t = _starts(record, values, float(block), start, times)[:, None] + offsets
    marginal = record.marginal(pt.maximum(record.filled, floor)[:, None], t)
    log_cdf, log_pdf = MAXIMA[node.op.motion](marginal, as_float(widths))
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


def _exposure_nodes(record: _Record, spans: Array) -> tuple[Array, Array]:
    """Times within the spans, and the width that each stands for."""
    lengths, steps = np.diff(spans)[:, 0], record.time_steps
    total = 1 if not steps else 128 if steps <= _GENTLE else _PER_EXPOSURE
    counts = np.ceil(total * lengths / lengths.sum() - 1e-9).astype(int)
    widths = np.repeat(lengths / np.maximum(counts, 1), counts)
    place = np.concatenate([np.arange(n) + 0.5 for n in counts])
    return np.repeat(spans[:, 0], counts) + place * widths, widths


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
    owner, node = record.owner, record.node
    if isinstance(node.op, mk.Smooth):
        raise ModelError(f"{owner}: a smooth process has no pulses. Use tv.observe_maxima.")
    if times is None and record.time_steps and len(record.now):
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
    if exposure is None:
        return record.declare("pulses", (each - log_above).sum())
    spans = _spans(owner, exposure)
    if times is not None:

        def watched(x: Array) -> Any:
            return ((x[:, None] >= spans[:, 0]) & (x[:, None] <= spans[:, 1])).any(axis=1)

        checks.require(owner, "times", t, watched, "within the exposure")
    nodes, widths = _exposure_nodes(record, spans)
    watch = record.marginal(0.0 if level is None else level, nodes)
    if node.op.motion == "regular":
        rest = _unrecorded(record, watch, widths, level, t)
    else:
        above = 1.0 if level is None else watch.exceedance
        rest = pt.log(pulses.rate).sum() - (watch.rate * widths * above).sum()
    return record.declare("pulses", each.sum() + rest)


def _unrecorded(record: _Record, watch: Marginal, widths: Array, level: Any, t: Tensor) -> Tensor:
    """A sequence's other values were all absent, or below the threshold."""
    draws = widths.sum() * float(checks.present_value(record.node.inputs[2]) or 0.0)
    if len(record.now) > draws + 1:
        raise ModelError(
            f"{record.owner}: the exposure holds {draws:.4g} of its values, but the record has "
            f"{len(record.now)}."
        )
    seen, counts = record.marginal(0.0 if level is None else level, t), watch.rate * widths
    share = record.node.inputs[4] if record.node.op.switched else as_float(1.0)
    present = t.shape[0] * pt.log(share)
    if level is not None:
        return present + (counts * watch.of_a_draw[0]).sum() - seen.of_a_draw[0].sum()
    absent = (counts.sum() - t.shape[0]) * pt.log1p(-share)
    return present + absent if record.node.op.switched else as_float(0.0)
