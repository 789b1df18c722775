"""Each method beside the known answers of the reference problems."""

import warnings

import tvreliab as tv
from tests.problems.lifetime import LIFETIME, w7
from tests.problems.random_models import PERIOD, calibrate, random_model
from tests.problems.static import STATIC
from tests.problems.updating import CASES
from tests.support import model_of


def ratio(result: tv.ProbabilityResult, expected: float | None) -> str:
    if expected is None:
        return "-"
    return f"{result.pf / expected:.3f} ± {(result.std_error or 0) / expected:.3f}"


def lifetime() -> None:
    print("| case | auto / true | outcrossing / formula | formula / true | E[N+] / exact |")
    print("|---|---|---|---|---|")
    for name, case in LIFETIME.items():
        model = case.model()
        auto = tv.failure_probability(model, case.period, seed=1)
        nested = tv.failure_probability(model, case.period, method="outcrossing", seed=1)
        exact = case.crossings or (case.rate and case.rate * case.period)
        count = f"{tv.expected_crossings(model, case.period) / exact:.3f}" if exact else "-"
        excess = f"{case.formula / case.true:.2f}" if case.formula and case.true else "-"
        cells = name, ratio(auto, case.true), ratio(nested, case.formula), excess, count
        print("|", " | ".join(cells), "|")


def updating() -> None:
    for name, (build, options, expected) in CASES.items():
        result = tv.failure_probability(build(), 50, seed=1, **options)
        print(f"{name}, auto / true: {ratio(result, expected)}")


def static() -> None:
    errors, beta_errors, silent = [], [], 0
    for case in STATIC.values():
        if case.pf:
            model = case.model()
            errors += [tv.failure_probability(model, seed=s).pf / case.pf - 1 for s in range(5)]
        if 0 < case.pf < 1:
            form = tv.form(model)
            beta_errors += [] if case.beta is None else [abs(form.beta - case.beta)]
            silent += not (1 / 1.25 < form.pf / case.pf < 1.25 or form.warnings)
    print(f"static auto, {len(errors)} runs: largest error {max(map(abs, errors)):.1%}")
    print(f"FORM, {len(beta_errors)} known indices: largest error {max(beta_errors):.0e}")
    print(f"FORM off by more than a quarter without a warning: {silent} times")


def mixed(count: int = 30) -> None:
    scores = []
    for seed in range(count):
        model = calibrate(random_model(seed))
        plain = tv.failure_probability(model, PERIOD, method="monte-carlo", rtol=0.04, seed=seed)
        paths = tv.failure_probability(model, PERIOD, method="path-sampling", seed=seed)
        scores.append((paths.pf - plain.pf) / (paths.std_error**2 + plain.std_error**2) ** 0.5)
    spread = (sum(z * z for z in scores) / count) ** 0.5
    print(
        f"path sampling less plain simulation on {count} random models, in standard errors: "
        f"mean {sum(scores) / count:.2f}, rms {spread:.2f}, largest {max(map(abs, scores)):.2f}"
    )


def rarity() -> None:
    rare, common = (
        tv.failure_probability(model_of(lambda mean=mean: w7(mean)), 50, seed=1)
        for mean in (420, 290)
    )
    cost = rare.n_evaluations / common.n_evaluations
    print(f"W7 at pf {rare.pf:.1e} costs {cost:.2f} times the evaluations at pf {common.pf:.1e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tv.ReliabilityWarning)
    for part in (lifetime, updating, static, mixed, rarity):
        part()
