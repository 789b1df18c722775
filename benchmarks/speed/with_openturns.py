"""The jobs in OpenTURNS: symbolic functions, exact gradients, large blocks and warm starts."""

import numpy as np
import openturns as ot

from benchmarks.speed.problems import ALL, MEANS, names, swept

ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)
FAMILIES = {
    "normal": ot.Normal,
    "lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
    "gumbel": lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
    "uniform": lambda mean, std: ot.Uniform(mean - 3**0.5 * std, mean + 3**0.5 * std),
}


def _joint(variables):
    return ot.JointDistribution([FAMILIES[family](mean, std) for family, mean, std in variables])


def _event(function, distribution):
    vector = ot.CompositeRandomVector(function, ot.RandomVector(distribution))
    return ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)


def _problem(name):
    variables, formula = ALL[name]
    joint = _joint(variables)
    return _event(ot.SymbolicFunction(names(variables), [formula]), joint), joint


def _solved(event, start):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(start)
    algorithm = ot.FORM(solver, event)
    algorithm.run()
    return algorithm.getResult()


def form(name):
    event, joint = _problem(name)
    return lambda: _solved(event, joint.getMean()).getHasoferReliabilityIndex()


def sweep():
    variables, formula = ALL["rp8"]
    function = ot.SymbolicFunction(names(variables), [formula])

    def run():
        start = _joint(variables).getMean()
        for mean in MEANS:
            result = _solved(_event(function, _joint(swept(mean))), start)
            start = result.getPhysicalSpaceDesignPoint()
        return result.getHasoferReliabilityIndex()

    return run


def _simulated(algorithm, count, block):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(max(1, round(count / block)))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return algorithm.getResult()


def subset(name):
    """With as many samples as its own error estimate needs for 2%. The pilot is not timed."""
    event, _ = _problem(name)
    ot.RandomGenerator.SetSeed(1)
    error = _simulated(ot.SubsetSampling(event), 10_000, 1000).getCoefficientOfVariation()
    count = 10_000 * (error / 0.02) ** 2
    return lambda: _simulated(ot.SubsetSampling(event), count, 1000).getProbabilityEstimate()


def monte_carlo(name, count):
    event, _ = _problem(name)

    def run():
        algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
        return _simulated(algorithm, count, 10_000).getProbabilityEstimate()

    return run


def curve():
    """G1 by PHI2 (Andrieu-Renaud, Sudret and Lemaire 2004): two FORMs at each of 50 times."""
    step = 0.1 / 12
    rho = np.exp(-np.square(12 * step))
    variables = [("lognormal", 0.2, 0.01), ("lognormal", 0.04, 0.004), ("lognormal", 240e6, 24e6)]
    joint = _joint([*variables, ("normal", 3500, 700)])
    formula = "(b - 1e-4*t)*(h - 1e-4*t)^2*fy/4 - 5*F/4 - 78500*b*h*25/8"
    function = ot.SymbolicFunction(["b", "h", "fy", "F", "t"], [formula])
    times = np.linspace(0, 20, 50)

    def run():
        start, rates, first = joint.getMean(), [], 0.0
        for t in times:
            betas, alphas = [], []
            for time in (t, t + step):
                result = _solved(_event(ot.ParametricFunction(function, [4], [time]), joint), start)
                start, u = (
                    result.getPhysicalSpaceDesignPoint(),
                    np.array(result.getStandardSpaceDesignPoint()),
                )
                betas.append(np.linalg.norm(u))
                alphas.append(u / betas[-1])
            first = first or ot.DistFunc.pNormal(-betas[0])
            between = alphas[0] @ (alphas[1] * [1, 1, 1, rho])
            rates.append(ot.DistFunc.pNormal2D(betas[0], -betas[1], -between) / step)
        return first + np.trapezoid(rates, times)

    return run
