"""Choosing among the cheap levels beneath the mesh.

The run begins without them. They are then tried one at a time, the coarsest first, for as long as
that costs little beside the run. A level takes a few samples of its own, which time it. If it is
cheap enough, it is *probed*: solved for the noise of the mesh's samples, as the levels tried
before are for its noise. That links any two levels without solving the finer one again, and the
cheapest chain of links is a shortest path. The probes of the chosen links become their first pairs.

A clock changes a decision only if that saves a noticeable time, and the plan then says so.
"""

from __future__ import annotations

import math

import numpy as np

from .analysis import Analysis
from .costs import PILOT_RANGE, Costs, cost, pilot, rounded, solve_seconds
from .statistics import Link
from .storage import Term, links

MESH = Term(0, 0)
_TIMED = (3, 6)
"""Samples that time a level; the second count is for ranks that each began with a set-up."""
_MOST_LINKING, _PLAIN_PER_PAIR = 32, 300
"""A long run links the mesh by up to so many samples: one for so many that plain sampling needs."""
_NEARLY_DONE = 2.0
"""A run that needs less than this many times its pilot has nothing to gain."""
_SHARE, _SHARE_OF_GAIN = 0.05, 0.15
"""Of the run's time: for all trials while no level pays, and for each trial once one does."""
_NOTICEABLE = 1.0
"""Seconds."""
_DEAR = 0.7
"""A level that takes this share of the mesh's time cannot pay."""
_MARGIN = 1.05
"""On the effort of each link: a pilot's luck must not add a level that only just pays."""
_WASTE = 1.1


def advance(stats: Analysis, wanted: int) -> None:
    """Plan the survey's next round, or end it. Without cheap levels the mesh needs `wanted`."""
    _Survey(stats, wanted).advance()


def effort(stats: Analysis, chain: list[int], costs: Costs | None) -> float:
    """√(cost × variance) for the mesh's level with these levels beneath it, per unit variance."""
    *pairs, last = links([0, *chain])
    total = math.sqrt(cost(stats.run, last, costs))
    for term in reversed(pairs):
        if (link := stats.link(term)) is None:
            return math.inf
        total = _MARGIN * link.effort(cost(stats.run, term, costs), total)
    return total


class _Survey:
    def __init__(self, stats: Analysis, wanted: int) -> None:
        self._stats, self._run, self._plan, self._wanted = stats, stats.run, stats.run.plan, wanted
        self._tried = sorted(t.depth for t in self._plan.counts if t.depth < 0 and not t.paired)
        self._seconds = solve_seconds(self._run, [Term(d, 0) for d in (*self._tried, 0)])
        self._timed = 0 in self._seconds
        self._links: dict[Term, Link] = {}
        for fine in (*self._tried, 0):
            for term in (Term(fine, fine - coarse) for coarse in self._tried if coarse < fine):
                if self._linking(term) in self._plan.counts and (link := stats.link(term)):
                    self._links[term] = link

    def advance(self) -> None:
        plan = self._plan
        if not self._tried and plan.untried:
            if self._nearly_done():
                plan.untried = []
            elif self._ask({MESH: self._mesh_count()}):
                return
        while plan.untried:
            if self._try(plan.untried[0]):
                return
            del plan.untried[0]
        self._finish(self._choose())

    def _linking(self, term: Term) -> Term:
        """The samples that link a pair's levels. A field's sums need both members at once."""
        return term._replace(probe=self._run.kind != "field")

    def _ask(self, counts: dict[Term, int]) -> bool:
        planned = self._plan.counts
        more = {term: count for term, count in counts.items() if count > planned.get(term, 0)}
        planned.update(more)
        return bool(more)

    def _nearly_done(self) -> bool:
        """Small problems are surveyed all the same, since that also hints at their bias."""
        taken = self._plan.counts[MESH]
        if self._wanted >= _NEARLY_DONE * taken:
            return False
        if self._run.cells[0] > 10_000:
            return True
        return taken * self._seconds.get(0, 0) > _NOTICEABLE and self._by_clock()

    def _mesh_count(self) -> int:
        """A second round, since on many ranks all samples of the first include a set-up."""
        first = pilot(self._run, MESH)
        return max(first + 2, min(self._wanted // _PLAIN_PER_PAIR, _MOST_LINKING))

    def _by_clock(self) -> bool:
        self._plan.costs = rounded(self._seconds)
        return True

    def _try(self, depth: int) -> bool:
        """Ask for the level's next samples. False if it needs none, or is not worth them."""
        run, own = self._run, Term(depth, 0)
        if self._linking(Term(0, -depth)) in self._plan.counts:
            return False
        count = run.settings.pilot or int(
            np.clip(pilot(run, MESH) * cost(run, MESH) / (4 * cost(run, own)), *PILOT_RANGE)
        )
        linking = min(self._plan.counts[MESH], max(pilot(run, MESH), _MOST_LINKING))
        if not self._stats.smooth:
            # Only as many samples as showed the mesh's events can show this level's.
            linking = self._plan.counts[MESH]
            count = max(count, linking)
        least = min(count, linking, PILOT_RANGE[0])
        if run.kind == "field":
            linking = least
        if own not in self._plan.counts:
            if self._too_dear(depth, least, least, self._set_up_guess(depth)):
                self._plan.untried = [depth]
                return not self._by_clock()
            run.tables.reuse_pairs(depth)
            return self._ask({own: min(_TIMED[0], count)})
        if depth not in self._seconds and self._ask({own: min(_TIMED[1], count)}):
            return True
        while self._too_dear(depth, count, linking):
            self._by_clock()
            if max(count, linking) <= least:
                return False
            count, linking = max(count // 2, least), max(linking // 2, least)
        beneath = [d for d in self._tried if d < depth and Term(0, -d) in self._links]
        pairs = least if run.kind == "field" else count
        counts = {self._linking(Term(depth, depth - d)): pairs for d in beneath}
        return self._ask({own: count, self._linking(Term(0, -depth)): linking, **counts})

    def _set_up(self, depth: int) -> float:
        table = self._run.tables[Term(depth, 0)]
        return max(float(table.seconds.max(initial=0)) - self._seconds.get(depth, 0), 0)

    def _set_up_guess(self, depth: int) -> float:
        """The first level tried sets up what all share, so the last one tells more."""
        if len(self._tried) < 2:
            return 0.0
        last = self._tried[-1]
        return self._set_up(last) * math.sqrt(self._run.cells[depth] / self._run.cells[last])

    def _solve_guess(self, depth: int) -> float:
        """Between the timed levels, by a power of the cells; beneath them, by the model."""
        known = sorted(self._seconds)
        if depth < known[0]:
            return cost(self._run, Term(depth, 0), self._seconds)
        cells = np.log([self._run.cells[d] for d in (depth, *known)])
        return math.exp(np.interp(cells[0], cells[1:], np.log([self._seconds[d] for d in known])))

    def _too_dear(self, depth: int, count: int, linking: int, set_up: float = 0.0) -> bool:
        if not self._timed:
            return False
        mesh, solve = self._seconds[0], self._solve_guess(depth)
        beneath = sum(time for d, time in self._seconds.items() if d < depth)
        expense = set_up + (count + linking) * solve + count * beneath
        if self._run.kind == "field":
            expense += linking * mesh
        if solve > _DEAR * mesh and expense > _NOTICEABLE / 4 and depth in self._seconds:
            return True
        if chain := self._cheapest(self._seconds):
            allowed = _SHARE_OF_GAIN * self._wanted * effort(self._stats, chain, self._seconds) ** 2
        else:
            trials = [t for t in self._plan.counts if t.partner < 0]
            # The first level's set-up is spent, and it is the likeliest to pay.
            spent = sum(self._run.tables[t].seconds.sum() for t in trials) if self._links else 0
            allowed = _SHARE * self._wanted * mesh - spent
        return expense > max(allowed, _NOTICEABLE / 2)

    def _cheapest(self, costs: Costs | None) -> list[int]:
        """The chain of levels beneath the mesh with the least effort."""
        best: dict[int, tuple[float, list[int]]] = {}
        for depth in (*self._tried, 0):
            options = [(math.sqrt(cost(self._run, Term(depth, 0), costs)), list[int]())]
            for term, link in self._links.items():
                if term.depth == depth:
                    beneath, chain = best[term.partner]
                    total = _MARGIN * link.effort(cost(self._run, term, costs), beneath)
                    options.append((total, [term.partner, *chain]))
            best[depth] = min(options)
        return best[0][1]

    def _choose(self) -> list[int]:
        chain = self._cheapest(None)
        if not self._timed:
            return chain
        fastest = self._cheapest(self._seconds)
        modelled, least = (
            self._wanted * effort(self._stats, depths, self._seconds) ** 2
            for depths in (chain, fastest)
        )
        wasteful = modelled > max(_WASTE * least, least + _NOTICEABLE) or (
            not fastest and modelled > least + _NOTICEABLE
        )
        if wasteful or self._plan.costs is not None:
            self._by_clock()
            return fastest
        return chain

    def _finish(self, chain: list[int]) -> None:
        """Turn the chosen links into pairs, and forget the other trials."""
        run, plan = self._run, self._plan
        chosen = links([0, *chain])
        if run.kind != "field":
            # A finer member that is there already needs only its probe to become a pair.
            own = {
                self._linking(term): plan.counts[Term(term.depth, 0)]
                for term in chosen
                if term.paired and run.tables[term].complete < plan.counts[Term(term.depth, 0)]
            }
            if self._ask(own):
                return
        if not chain:
            # The finest level that was linked still hints at the bias.
            chosen += sorted(term for term in self._links if term.depth == 0)[:1]
        plan.counts = {term: n for term, n in plan.counts.items() if term.depth > 0}
        for term in chosen:
            run.tables.join_probes(term)
            table = run.tables[term]
            plan.counts[term] = table.extent if run.kind == "field" else table.complete
        plan.chain, plan.untried = chain, None
