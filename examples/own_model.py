"""Your own model as the quantity: heat conduction in scikit-fem, with mean and variance maps.

An L-shaped plate of conductivity exp(θ) is heated evenly and held at zero on its edge.
Needs `pip install scikit-fem`.
"""

from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot, grad
from skfem.models import unit_load

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, nargs="+", default=(60, 300, 2000), help="finest first")
args = parser.parse_args()

plate = skfem.MeshTri.init_lshaped().refined(3)
hierarchy = spde.Hierarchy.refine(spde.Mesh.from_arrays(plate.p.T, plate.t.T), len(args.samples))
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=0.3, variance=0.5))


@skfem.BilinearForm
def conduction(u, v, w):
    return w.k * dot(grad(u), grad(v))


@cache
def discretize(level):
    """A level's triangles in scikit-fem, in the order of the field's values."""
    vertices, cells, _, _ = level.outline()
    mesh = skfem.MeshTri(vertices.T.copy(), cells[:, :3].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=1)
    return basis, unit_load.assemble(basis), basis.get_dofs()


def temperature(theta, level):
    basis, load, edge = discretize(level)
    matrix = conduction.assemble(basis, k=np.exp(theta)[:, None])
    return skfem.solve(*skfem.condense(matrix, load, D=edge))[basis.mesh.t].mean(axis=0)


# scikit-fem is serial, so each rank takes whole samples of its own.
result = spde.mlmc.estimate(
    sampler, spde.mlmc.Field(temperature), samples=args.samples, ranks_per_sample=1, progress=True
)
print(result)

level = hierarchy[0]
figure, axes = plt.subplots(1, 3, figsize=(14, 4.1), layout="constrained")
maps = {
    "mean temperature": (result.mean, "inferno"),
    "variance of the temperature": (result.variance, "viridis"),
    "standard error of the mean": (result.standard_error, "cividis"),
}
for (title, (values, colours)), ax in zip(maps.items(), axes, strict=True):
    spde.plot.field(level, level.scatter(values), ax, cmap=colours, vmin=0)
    ax.set_title(title)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/own_model.png", dpi=130)
