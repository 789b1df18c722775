"""A corroding steel bracket under a hoist and wind, with its stress from scikit-fem.

Lengths are in mm, forces in N, stresses in MPa and time in years.
"""

import numpy as np
import pymc as pm
from skfem import (
    Basis,
    ElementQuad2,
    ElementVector,
    FacetBasis,
    LinearForm,
    MeshQuad,
    condense,
    solve,
)
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

import tvreliab as tv

LENGTH, TIP = 900.0, 80.0
YOUNG, POISSON = 210_000.0, 0.3
LAME = YOUNG * POISSON / (1 - POISSON**2), YOUNG / (2 * (1 + POISSON))  # for plane stress


def peak_stress(depth, thickness, down, outward):
    """The largest von Mises stress in a tapered plate that is clamped at its deep end."""
    grid = MeshQuad.init_tensor(np.linspace(0, LENGTH, 13), np.linspace(-1, 0, 4))
    x, y = grid.p
    mesh = MeshQuad(np.array([x, y * (depth + (TIP - depth) * x / LENGTH)]), grid.t)
    element = ElementVector(ElementQuad2())
    basis = Basis(mesh, element, intorder=4)
    tip = FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda p: p[0] > LENGTH - 1))
    load = LinearForm(lambda v, _: (outward * v[0] - down * v[1]) / (TIP * thickness))
    stiffness = linear_elasticity(*LAME).assemble(basis)
    wall = basis.get_dofs(lambda p: p[0] < 1)
    displacement = solve(*condense(stiffness, load.assemble(tip), D=wall))
    s = linear_stress(*LAME)(sym_grad(basis.interpolate(displacement)))
    return np.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2).max()


period = 30

with pm.Model() as model:
    strength = tv.LogNormal("strength", mean=390, cov=0.07)
    depth = tv.Normal("depth", mean=240, std=5)
    corrosion = tv.LogNormal("corrosion", mean=0.04, cov=0.4)
    hoist = tv.RectangularWave("hoist", tv.Gumbel.dist(mean=16_000, std=2_500), rate=2)
    wind = tv.RectangularWave("wind", tv.Gumbel.dist(mean=25_000, std=10_000), rate=1)
    thickness = pm.Deterministic("thickness", 12 * pm.math.exp(-corrosion * tv.time() / 12))
    stress = tv.external(peak_stress, depth, thickness, hoist, wind)
    tv.limit_state("yield", strength - stress)
