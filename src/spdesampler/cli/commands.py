"""The program `spdesampler`, and its commands that need no module of their own."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence

from .. import datasets, mlmc, report
from ..errors import InputError
from ..report.page import headings
from . import doctor, estimation, flow, model, pictures, sample, values
from .program import Parser, answer, rank, run, say

_EXAMPLES = {
    "sample": """
  spdesampler sample --box 1200,2200 --cells 60,220 --correlation-length 100 -n 10 -o fields.h5
  spdesampler sample --mesh site.msh --correlation-length 80,20 --rotation 30 \\
      --measurements wells.csv -o field.vtu
  spdesampler sample --mesh grid.grdecl --correlation-length 1000,500,5 --mean 4.6 \\
      --lognormal --name PERMX -n 50 -o 'perm_{}.grdecl'""",
    "mlmc": """
  spdesampler mlmc --box 1,1 --cells 32 --levels 2 --correlation-length 0.1
  mpirun -n 8 spdesampler mlmc --mesh site.msh --permeability k.csv --inlet xmin \\
      --correlation-length 50 --levels 2 --rtol 0.01 -o run.h5
  spdesampler mlmc --deck CASE.DATA --correlation-length 1000,1000,5 --follow-layers \\
      --well I1 column=8,12 pressure=300 --well P1 column=32,52 pressure=200 \\
      --units metric --quantiles 0.1,0.5,0.9 --report rates.html""",
    "report": """
  spdesampler report run.h5
  spdesampler report run.h5 -o today.html --plots figures""",
    "fetch": """
  spdesampler fetch spe10""",
    "doctor": """
  spdesampler doctor
  mpirun -n 2 spdesampler doctor""",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the program `spdesampler` in this process.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after the program's name. The default is the process's own.

    Returns
    -------
    int
        The exit status, as for `run`.
    """
    parser = Parser(
        prog="spdesampler",
        description="Matérn random fields, and multilevel Monte Carlo for flow through them.",
        epilog="examples:\n"
        + "\n".join(text.splitlines()[1] for text in _EXAMPLES.values())
        + "\n\nEvery command has its own --help, and also runs under mpirun.",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, action: Callable[[Namespace], int | None]) -> Parser:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        epilog = f"examples:{_EXAMPLES[name]}"
        own = commands.add_parser(name, help=summary, description=sentence, epilog=epilog)
        own.set_defaults(action=action, collective=name in ("sample", "mlmc"))
        return own

    sample.add_options(command("sample", "write random fields to a file", sample.sample))
    _add_mlmc(command("mlmc", "estimate the expected flow through a random medium", _mlmc))
    _add_report(command("report", "show a run file as a table, plots and a page", _report))
    _add_fetch(command("fetch", "download a data set", _fetch))
    command("doctor", "find what works here, and how to get the rest", doctor.doctor).add_json()
    return run(parser, lambda options: options.action(options), arguments)


def _add_mlmc(parser: Parser) -> None:
    model.add_mesh(parser, required=False)
    model.add_field(parser)
    flow.add_options(parser)
    estimation.add_options(parser, levels=None, rtol=0.02, plots=None)


def _mlmc(options: Namespace) -> None:
    mesh = flow.mesh(options)
    permeability = flow.background(mesh, options)
    hierarchy = estimation.hierarchy(mesh, options)
    field_solver, flow_solver = estimation.solvers(options)
    quantity, record = flow.quantity(hierarchy, options, permeability, flow_solver)
    sampler = model.sampler(hierarchy, options, field_solver, permeability)
    place = "a box" if options.mesh is None else options.mesh.name
    title = f"Expected {record['quantity']} of {place}"
    name = "mlmc" if options.output is None else options.output.stem
    estimation.estimate(sampler, quantity, options, title=title, name=name, metadata=record)


def _add_report(parser: Parser) -> None:
    parser.add_argument("run", type=values.path, metavar="RUN.h5", help="finished or not")
    page = parser.add_mutually_exclusive_group().add_argument
    page("--output", "-o", type=values.path, metavar="PAGE.html", help="(default: RUN.html)")
    page("--no-page", action="store_true", help="write no page")
    pictures.add_options(parser, None)
    parser.add_argument("--overwrite", action="store_true", help="replace the page and the plots")
    parser.add_json()


def _report(options: Namespace) -> None:
    if rank():
        return
    result = mlmc.load(options.run)
    page = None if options.no_page else options.output or options.run.with_suffix(".html")
    if page is not None and page.exists() and page.samefile(options.run):
        raise InputError(f"The page would replace the run file {page}. Name another with --output.")
    pictures.prepare(options)
    if page is not None:
        report.write(page, result, overwrite=options.overwrite)
    say(options, "\n".join(headings(result)))
    estimation.show(result, options, page=page and str(page))
    if options.plots is not None:
        pictures.of_levels(result, options, options.run.stem)
    if page is not None:
        say(options, f"Wrote {page}")


def _add_fetch(parser: Parser) -> None:
    parser.add_argument("name", choices=("spe10",), help="SPE10's model 2, from SPE (19 MB)")
    parser.add_argument("--url", help="another address of the same file")
    parser.add_argument(
        "--timeout",
        type=values.positive,
        default=30,
        metavar="S",
        help="seconds of silence (default: 30)",
    )
    parser.add_argument(
        "--retries", type=int, default=2, metavar="N", help="further attempts (default: 2)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a copy that is there")
    parser.add_json()


def _fetch(options: Namespace) -> None:
    if rank() == 0:
        path = datasets.fetch(
            options.name,
            options.url,
            overwrite=options.overwrite,
            timeout=options.timeout,
            retries=options.retries,
        )
        answer(options, {"name": options.name, "path": str(path)}, f"{options.name} is in {path}")
