"""The decisions about worker jobs, in situations that are too slow or too large to stage."""

import pytest

from hpccg.core.errors import RunError
from hpccg.workers.slurm.commands import QueueEntry
from hpccg.workers.slurm.roster import Crew, Roster


@pytest.fixture
def roster(tmp_path):
    return Roster(tmp_path)


def submit(roster, now=0, **states):
    """Add jobs, and let squeue show them in these states and the older ones unchanged."""
    queue = roster.jobs | {job: QueueEntry(state) for job, state in states.items()}
    for job in states.keys() - roster.jobs.keys():
        roster.accepted(job)
    roster.review(queue, now)
    roster.check()


@pytest.mark.parametrize("state", ["CANCELLED", "PREEMPTED", "NODE_FAIL"])
def test_jobs_that_are_taken_away_are_always_replaced(roster, state):
    for job in "abcdefgh":
        submit(roster, **{job: state})
        assert roster.vacancies(1, 0) == 1


def test_many_working_jobs_may_reach_their_walltime_together(roster):
    submit(roster, **dict.fromkeys("abcde", "RUNNING"))
    roster.credit(Crew(productive=set("abcde")), 0)
    submit(roster, **dict.fromkeys("abcde", "TIMEOUT"))
    assert roster.vacancies(5, 0) == 5


@pytest.mark.parametrize("state", ["TIMEOUT", "OUT_OF_MEMORY", "FAILED", "COMPLETED"])
def test_three_jobs_that_finish_no_task_end_the_run(roster, state):
    submit(roster, a=state, b=state, waiting="PENDING")
    with pytest.raises(RunError, match=f"job c ended as {state}.*shared file system"):
        submit(roster, c=state)


def test_a_broken_node_among_sound_ones_only_slows_the_submissions(roster):
    submit(roster, sound="RUNNING", a="FAILED", b="FAILED", c="FAILED", now=100)
    assert (roster.vacancies(4, 101), roster.vacancies(4, 200)) == (0, 3)
    roster.credit(Crew(productive={"sound"}), 200)
    submit(roster, sound="TIMEOUT", d="FAILED", now=300)
    assert roster.vacancies(4, 300) == 4


def test_a_limit_on_submissions_is_waited_out(roster):
    submit(roster, a="PENDING")
    for now in range(0, 1000, 100):
        assert roster.vacancies(2, now) == 1
        roster.rejected(RunError("QOSMaxSubmitJobPerUserLimit"), now)
        roster.check()
        assert roster.vacancies(2, now + 1) == 0


def test_lasting_refusals_end_a_run_that_has_no_job(roster):
    submit(roster, a="CANCELLED")
    for now in (0, 100, 200):
        roster.check()
        roster.rejected(RunError("the account has expired"), now)
    with pytest.raises(RunError, match="the account has expired"):
        roster.check()


def test_release_waits_then_takes_waiting_jobs_first_and_never_a_busy_one(roster):
    submit(roster, waiting="PENDING", idle="RUNNING", busy="RUNNING")
    crew = Crew({"idle": ["x"], "busy": ["y"]}, busy={"busy"})
    assert roster.release(2, crew, 0) == roster.release(3, crew, 10) == []
    assert roster.release(2, crew, 100) == []  # The first dip has been forgotten.
    assert roster.release(2, crew, 200) == ["waiting"]
    assert roster.release(0, crew, 201) == ["idle"]
    assert list(roster.jobs) == ["busy"]


def wait(roster, now, reason, partitions=("a",), too_brief=frozenset()):
    """Let squeue show the job "w" as waiting, and return what the user is told."""
    if "w" not in roster.jobs:
        roster.accepted("w")
    roster.review(roster.jobs | {"w": QueueEntry("PENDING", reason, partitions)}, now, too_brief)
    roster.check()
    return " ".join(roster.delays)


@pytest.mark.parametrize(
    "reason", ["MaxMemPerLimit", "QOSMaxWallDurationPerJobLimit", "QOSMinCpuNotSatisfied"]
)
def test_a_job_over_a_limit_ends_the_run_once_no_other_works(roster, reason):
    submit(roster, other="RUNNING")
    assert reason in wait(roster, 0, reason)
    with pytest.raises(RunError, match=rf"never start job w \({reason}\)"):
        submit(roster, other="TIMEOUT")


@pytest.mark.parametrize(
    "reason",
    [
        *("PartitionConfig", "PartitionNodeLimit", "BadConstraints", "InvalidAccount"),
        *("InvalidQOS", "Job's QOS not permitted to use this partition (a allows b not c)"),
    ],
)
def test_a_reason_that_may_pass_is_shown_at_once_and_ends_the_run_if_it_lasts(roster, reason):
    assert reason in wait(roster, 0, reason)
    wait(roster, 200, "Priority")
    wait(roster, 400, reason)
    wait(roster, 600, reason)
    with pytest.raises(RunError, match="never start"):
        wait(roster, 800, reason)


@pytest.mark.parametrize(
    "reason", ["Priority", "JobHeldAdmin", "QOSMaxJobsPerUserLimit", "ANewReason"]
)
def test_any_other_reason_is_shown_and_waited_out(roster, reason):
    assert all(reason in wait(roster, now, reason) for now in (0, 1e6))
    roster.credit(Crew({"w": ["x"]}), 1e6)
    assert roster.delays == []


def test_one_partition_that_may_start_a_job_is_enough(roster):
    for now in (0, 1e6):
        assert "only one of a, b" in wait(roster, now, "PartitionTimeLimit", ("a", "b"), {"a"})
    with pytest.raises(RunError, match="PartitionTimeLimit"):
        wait(roster, 1e6, "PartitionTimeLimit", ("a", "b"), {"a", "b"})


def test_a_job_that_slurm_holds_after_a_failed_launch_is_replaced(roster):
    roster.accepted("a")
    assert roster.review({"a": QueueEntry("PENDING", "launch failed requeued held")}, 0) == ["a"]
    assert roster.vacancies(1, 0) == 1


@pytest.mark.parametrize("state", ["RUNNING", "COMPLETING", "SUSPENDED"])
def test_a_job_whose_workers_stay_away_is_replaced_before_slurm_notices(roster, state):
    submit(roster, gone="RUNNING", sound="RUNNING", slow="RUNNING")
    roster.credit(Crew({"gone": ["x"], "sound": ["y"]}), 0)
    queue = roster.jobs | {"gone": QueueEntry(state)}
    for now, cancelled in ((100, []), (200, ["gone"])):
        roster.credit(Crew({"sound": ["y"]}), now)
        assert roster.review(queue, now) == cancelled
    assert set(roster.jobs) == {"sound", "slow"}
    assert roster.delays == ["Jobs are RUNNING, but no worker has joined; see their logs."]


def test_a_requeued_job_keeps_its_place_however_long_it_waits(roster):
    submit(roster, w="RUNNING")
    roster.credit(Crew({"w": ["x"]}), 0)
    wait(roster, 1000, "Priority")
    submit(roster, w="RUNNING", now=2000)
    assert roster.vacancies(1, 2000) == 0


def test_jobs_that_lose_the_network_before_their_first_task_ends_have_not_failed(roster):
    submit(roster, **dict.fromkeys("abcde", "RUNNING"))
    roster.credit(Crew({job: [job] for job in "abcde"}), 0)
    submit(roster, **dict.fromkeys("abcde", "COMPLETED"))
    assert roster.vacancies(5, 0) == 5
