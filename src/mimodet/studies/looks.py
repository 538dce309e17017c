"""Spending more draws on the claims that are still open, without making their intervals lie.

A figure says beforehand how often its claims may be looked at. Each look after the first runs only
the counts that an open claim rests on, on new draws, and GROWTH times as many as the look before.
All of a claim's looks share the 5% risk equally. So the chance that any of its intervals misses,
and thus the one at which we stop, is at most 5% (Bonferroni).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mimodet.results.comparisons import Span
from mimodet.results.counts import RISK
from mimodet.results.entries import Entry
from mimodet.studies.claims import UNDECIDED, Claim, Data

GROWTH = 4

Wanted = list[tuple[Entry, int]]  # Points of the first look, each with the draws that it now gets.
Rerun = Callable[[str, int, Wanted], Data]  # Takes a figure's name and the look's number.


class Finding(NamedTuple):
    claim: Claim
    ours: Span
    look: int = 1  # That at which it was measured.

    @property
    def verdict(self) -> str:
        return self.claim.verdict(self.ours)


def settle(
    claims: Sequence[Claim], first: Mapping[str, Data], looks: Mapping[str, int], rerun: Rerun
) -> list[Finding]:
    """`first` and `looks` are by figure."""

    def find(claim: Claim, data: Mapping[str, Data], look: int) -> Finding:
        return Finding(claim, claim.measure(data, RISK / looks[claim.figure]), look)

    findings = [find(claim, first, 1) for claim in claims]
    for look in range(2, max(looks.values()) + 1):
        still_open = {
            number: finding.claim
            for number, finding in enumerate(findings)
            if finding.verdict == UNDECIDED and look <= looks[finding.claim.figure]
        }
        wanted: dict[str, Wanted] = {}
        for claim in still_open.values():
            for figure, entry in claim.rests_on(first):
                wanted.setdefault(figure, []).append(
                    (entry, entry.tally.draws * GROWTH ** (look - 1))
                )
        fresh = {**first, **{figure: rerun(figure, look, own) for figure, own in wanted.items()}}
        for number, claim in still_open.items():
            findings[number] = find(claim, fresh, look)
    return findings
