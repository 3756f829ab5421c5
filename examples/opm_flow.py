"""An outside simulator as the quantity: the oil that a water flood yields, by OPM Flow.

Flow runs on the finest level only. Beneath it, our single-phase travel times give a cheap estimate
of the same oil, and the difference between the two corrects it. Run this again to resume.
"""

import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, nargs=2, default=(24, 2000), help="Flow's, and ours")
parser.add_argument("--cells", type=int, default=20, help="along each side; an even number")
parser.add_argument("--flow", default="flow", help="the program")
parser.add_argument("--output", default="output/opm_flow.h5", help="the run file")
args = parser.parse_args()

if not shutil.which(args.flow):
    sys.exit(
        f"This example needs OPM Flow, and finds no program {args.flow!r}. On Debian and Ubuntu: "
        "`apt install libopm-simulators-bin`. Elsewhere, see opm-project.org. --flow takes a path."
    )
try:
    import resfo
except ImportError:
    sys.exit("This example reads Flow's results with resfo: `pip install resfo`.")

N, SIDE, HEIGHT, POROSITY = args.cells, 400.0, 10.0, 0.2  # metres
RATE, DAYS = 200.0, 1000.0  # m³ a day, from an injector in one corner to a producer in the other
DECK = f"""RUNSPEC
DIMENS
 {N} {N} 1 /
OIL
WATER
METRIC
START
 1 JAN 2030 /
WELLDIMS
 2 1 1 2 /
UNIFOUT
GRID
DXV
 {N}*{SIDE / N} /
DYV
 {N}*{SIDE / N} /
DZV
 {HEIGHT} /
TOPS
 {N * N}*2000 /
PORO
 {N * N}*{POROSITY} /
INCLUDE
 'PERMX.GRDECL' /
COPY
 PERMX PERMY /
 PERMX PERMZ /
/
PROPS
PVTW
 200 1 1e-5 1 0 /
PVDO
 100 1.001 2
 900 0.993 2 /
ROCK
 200 1e-5 /
DENSITY
 850 1000 1 /
SWOF
{"".join(f" {s:.1f} {s * s:.2f} {(1 - s) ** 2:.2f} 0{chr(10)}" for s in np.linspace(0, 1, 11))}/
SOLUTION
PRESSURE
 {N * N}*200 /
SWAT
 {N * N}*0 /
SUMMARY
FOPT
SCHEDULE
WELSPECS
 I G 1 1 1* WATER /
 P G {N} {N} 1* OIL /
/
COMPDAT
 I 2* 1 1 OPEN 2* 0.2 /
 P 2* 1 1 OPEN 2* 0.2 /
/
WCONINJE
 I WATER OPEN RATE {RATE} 1* 5000 /
/
WCONPROD
 P OPEN BHP 5* 200 /
/
TSTEP
 20*{DAYS / 20} /
END
"""


def write(folder, theta, level):
    (folder / "FLOOD.DATA").write_text(DECK)
    spde.io.write_fields(folder / "PERMX.GRDECL", level, 500 * np.exp(theta), names="PERMX")


def read(folder):
    """The oil produced by the last day. A summary lists its columns in a file of their own."""
    columns = {name.strip(): values for name, values in resfo.read(folder / "FLOOD.SMSPEC")}
    names = [name.decode().strip() for name in columns["KEYWORDS"]]
    last = [row for name, row in resfo.read(folder / "FLOOD.UNSMRY") if name.strip() == "PARAMS"][
        -1
    ]
    if last[names.index("TIME")] < DAYS - 1:
        raise ValueError("Flow stopped before the last day.")
    return last[names.index("FOPT")]


flow = spde.Simulator(
    [args.flow, "FLOOD.DATA", "--threads-per-process=1"],
    write,
    read,
    folder="output/opm_flow",
    timeout=600,
)

mesh = spde.Mesh.box((SIDE, SIDE), (N, N))
hierarchy = spde.Hierarchy.refine(mesh, levels=1).coarsened(1, ratio=4)
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=60, variance=1), seed=5)

# Our model: streamtubes of equal flow, each flooded as Buckley and Leverett describe.
near, far = SIDE / N / 2, SIDE - SIDE / N / 2
wells = [spde.Well((near, near), 0.1, rate=RATE / HEIGHT), spde.Well((far, far), 0.1, pressure=0)]
darcy = spde.Darcy(hierarchy, wells=wells)
angles = (np.arange(40) + 0.5) / 40 * np.pi / 2
starts = SIDE / 8 * np.column_stack([np.cos(angles), np.sin(angles)])
onward, back = (darcy.travel_time(starts, POROSITY, 100 * DAYS, way) for way in (False, True))
water = np.linspace(0, 1, 201)
cut = water**2 / (water**2 + (1 - water) ** 2 / 2)


def streamtubes(theta, level):
    solution = darcy.solve(theta, level)
    times = onward.read(solution) + back.read(solution)
    # Welge's construction: the oil that has left a tube is the least of these over the saturation.
    oil = (np.outer(times, water) + DAYS * (1 - cut)).min(axis=1)
    return RATE * oil.mean()


def oil(theta, level):
    return flow(theta, level) if level.index == 0 else streamtubes(theta, level)


Path(args.output).parent.mkdir(parents=True, exist_ok=True)
result = spde.mlmc.estimate(sampler, oil, samples=args.samples, output=args.output)
print(result)

theta = sampler.sample(0)
figure, ax = plt.subplots(figsize=(6, 5), layout="constrained")
spde.plot.field(hierarchy[0], theta, ax, label="ln(k / 500 mD)")
for backward in (False, True):
    spde.plot.paths(darcy.paths(theta, starts, POROSITY, backward=backward), ax, color="white")
if hierarchy.comm.rank == 0:
    ax.set_title(f"oil in {DAYS:g} days: {result.mean:,.0f} ± {result.standard_error:,.0f} m³")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/opm_flow.png", dpi=130)
