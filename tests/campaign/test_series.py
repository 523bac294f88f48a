from collections import Counter
from dataclasses import replace

from hypothesis import given, settings
from hypothesis import strategies as st

from hpccg.campaign.plan import load_study, plan_sampling
from hpccg.campaign.tasks import MergedSegments, Segment, roots
from tests.campaign.studies import small

STUDY = load_study(small())
BASE = plan_sampling(STUDY.file, STUDY.systems[0]).series[0]


@st.composite
def layouts(draw):
    replicas = draw(st.none() | st.integers(1, 70))
    fewest = BASE.shortest * max(4, replicas or 1)
    seconds = draw(st.sampled_from([1e-6, 1e-4, 1e-3, 1.0]))
    runs = fewest + draw(st.integers(0, 60_000))
    return replace(BASE, runs=runs, replicas=replicas, task_seconds=seconds)


def segments(series):
    return [Segment(series, position) for position in range(series.count)]


def leaves(nodes):
    for node in nodes:
        yield from leaves(node.inputs) if isinstance(node, MergedSegments) else [node]


@given(layouts())
@settings(derandomize=True, deadline=None, max_examples=60)
def test_segments_hold_every_step_once_in_unbroken_chains(series):
    parts = segments(series)
    assert list(leaves(roots(series))) == parts
    assert sum(part.runs for part in parts) == series.runs
    assert len({part.name for part in parts}) == series.count
    assert all(series.shortest <= p.runs <= series.length + series.shortest for p in parts)
    assert sum(not part.inputs for part in parts) == series.chains
    for part in parts:
        assert all(series.successor(before.position) == part.position for before in part.inputs)


@given(layouts(), st.integers(1, 60_000))
@settings(derandomize=True, deadline=None, max_examples=60)
def test_a_longer_series_keeps_every_full_segment_but_the_last(series, more):
    longer = {part.name for part in segments(replace(series, runs=series.runs + more))}
    dropped = [part for part in segments(series) if part.name not in longer]
    assert max(Counter(series.place(p.position)[0] for p in dropped).values(), default=0) <= 1
    assert len(dropped) <= (series.replicas or 1)


@given(layouts())
@settings(derandomize=True, deadline=None, max_examples=60)
def test_there_are_32_blocks_where_the_length_allows(series):
    blocks = sum(min(part.blocks, part.runs // series.shortest) for part in segments(series))
    assert blocks >= min(32, series.runs // series.shortest // 2)
    assert blocks <= series.count + 32 * 12


def test_the_default_keeps_a_cluster_busy_with_short_tasks():
    study = load_study("paper", {"correlation.steps": 2e11})
    series = plan_sampling(study.file, study.systems[0]).series[0]
    assert series.chains == series.count > 1000
    assert 2 < Segment(series, 0).seconds < 8
    assert Segment(series, 100).blocks == 1
