"""The results of the basic analyses, gathered from the modules that define them."""

from tvreliab.results.design_point import DesignPoint, DesignPointResult
from tvreliab.results.expectation import ExpectationResult
from tvreliab.results.probability import ProbabilityResult

__all__ = ["DesignPoint", "DesignPointResult", "ExpectationResult", "ProbabilityResult"]
