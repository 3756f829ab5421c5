"""The paper's two flow problems."""

import spdesampler as spde

PAPER, AUTO = ("ads", "minres"), ("auto", "auto")


def build(name, levels, solvers=AUTO, beneath=0, comm=None, seed=0):
    """The sampler and the flow model for "cube", or for an SPE10 layer given by its number.

    `beneath` is what `coarsened` takes.
    """
    if name == "cube":
        mesh, permeability, length = spde.Mesh.box((1, 1, 1), (4, 4, 4)), 1, 0.1
    else:
        mesh, length = spde.Mesh.box((1200, 2200), (60, 220)), 100
        permeability = spde.datasets.spe10(layer=name)
    hierarchy = spde.Hierarchy.refine(mesh, levels, comm).coarsened(beneath)
    sampler = spde.Sampler(hierarchy, spde.Matern(length), seed, solver=solvers[0])
    return sampler, spde.Darcy(hierarchy, permeability, solver=solvers[1])


def title(name):
    return "cube" if name == "cube" else f"SPE10 layer {name}"


def shape(level):
    return " × ".join(map(str, level.shape))
