"""Run the benchmarks of docs/benchmarks.md and print its tables. Leave the machine idle meanwhile.

They need petsc4py, and SPE10 from `spdesampler fetch spe10` or SPDESAMPLER_SPE10.
"""

import argparse

import agglomeration
import conditioning
import estimation
import fields
import flow
import intervals
import multilevel
import reservoirs
import risks
import sampling
import scaling

BENCHMARKS = {
    function.__name__: function
    for function in (
        sampling.peers,
        sampling.largest,
        sampling.startup,
        sampling.first_run,
        sampling.karhunen_loeve,
        conditioning.well_logs,
        fields.shapes,
        fields.varying_mlmc,
        flow.flow,
        flow.growth,
        flow.iterations,
        estimation.example,
        estimation.time_to_error,
        multilevel.multilevel,
        estimation.expectations,
        intervals.coverage,
        risks.risk_coverage,
        risks.spe10_quantiles,
        agglomeration.amge,
        agglomeration.ads,
        reservoirs.reservoirs,
        scaling.weak,
        scaling.memory,
        scaling.strong,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; all by default")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
for name in names:
    print(f"\n## {name}: {BENCHMARKS[name].__doc__}", flush=True)
    BENCHMARKS[name]()
