"""A "length of 10" means one thing here, another in GSTools and a third in R-INLA.

The constructors convert. Each line is that library's own definition, and the dots are measured
on our samples. Needs `pip install gstools`.
"""

from pathlib import Path

import gstools
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import k1

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=3000)
args = parser.parse_args()

model = gstools.Matern(dim=2, len_scale=10, nu=2.5)
lags = np.arange(1, 81) / 2
ours, inla = lags / 10, np.sqrt(8) * lags / 10
cases = {
    "Matern(correlation_length=10, nu=1)": (spde.Matern(10, nu=1), ours * k1(ours)),
    "gstools.Matern(len_scale=10, nu=2.5)": (
        spde.Matern.from_gstools(model),
        model.covariance(lags),
    ),
    "R-INLA, range=10, nu=1": (spde.Matern.from_inla(range=10, nu=1), inla * k1(inla)),
}

hierarchy = spde.Hierarchy.refine(spde.Mesh.box(size=(400, 2), cells=(800, 4)), levels=1)
level = hierarchy[0]
figure, ax = plt.subplots(figsize=(8, 4.8), layout="constrained")
errors = []
for name, (covariance, expected) in cases.items():
    fields = level.gather(spde.Sampler(hierarchy, covariance).samples(range(args.samples)).T)
    if level.comm.rank == 0:
        rows = fields.reshape(4, 800, -1)[1:2]
        measured = np.array([np.mean(rows[:, k:] * rows[:, :-k]) for k in range(1, 81)])
        errors.append(np.abs(measured - expected).max())
        label = f"{name}:  1/κ = {covariance.lengths(2)[0]:.2f}"
        (line,) = ax.plot(lags, expected, label=label)
        ax.plot(lags[1::4], measured[1::4], "o", color=line.get_color())

if level.comm.rank == 0:
    ax.set(xlabel="distance", ylabel="covariance", xlim=(0, 40))
    ax.legend(title="lines: definitions; dots: samples")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/conventions.png", dpi=130)
