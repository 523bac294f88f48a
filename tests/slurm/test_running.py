"""What can and cannot be done to a study while it runs on SLURM."""

import re
import shutil
import stat
import subprocess
import sys

import psutil
import pytest
from typer.testing import CliRunner

from hpccg.cli import app
from hpccg.workers.slurm.tls import temporary_key

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]

NETWORK = "192.0.2."
# Connects without a certificate. Dask greets whoever it admits.
PROBE = """
import socket, ssl, sys
context = ssl.create_default_context()
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
for address in sys.argv[1:]:
    host, port = address.split(":")
    try:
        with context.wrap_socket(socket.create_connection((host, port), 60)) as peer:
            print("admitted" if peer.recv(1) else "refused")
    except (ssl.SSLError, ConnectionError) as error:
        print("plain" if "WRONG_VERSION" in str(error) else "refused")
"""


@pytest.fixture(scope="module")
def run(site, sandbox):
    """A run whose two workers each hold a task."""
    # Shell, sbatch and its log patterns would each take part of this name for their own.
    run = site.new_run(name='it\'s a "run" #1 %j $(touch escaped) é', interface="eth0")
    inherited = {"SQUEUE_PARTITION": "other", "SLURM_MEM_PER_CPU": "999999"}
    run.start(SBATCH_JOB_NAME="other", OPENBLAS_NUM_THREADS="2", **inherited)
    run.advance(0)
    return run


def visit(run, *words):
    visitor = run.sandbox.software / "tests" / "slurm" / "visitor.py"
    return run.sandbox.call(sys.executable, visitor, *words, verb="admin").stdout.strip()


def scheduler_address(run):
    return re.search(r"--scheduler=(\S+)", (run.folder / "slurm" / "job.sh").read_text())[1]


def listening(run):
    """Return the addresses on which the driver, the nannies and the workers listen."""
    workers = list(run.held())
    ours = [run.driver.pid, *workers, *(psutil.Process(pid).ppid() for pid in workers)]
    addresses = []
    for pid in ours:
        command = ["nsenter", f"--target={pid}", "--net", "ss", "-Hltnp"]
        rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        addresses += [row.split()[3] for row in rows.splitlines() if f"pid={pid}," in row]
    return addresses


def test_only_ports_that_demand_a_certificate_face_the_network(run):
    addresses = listening(run)
    outward = [address for address in addresses if not address.startswith("127.0.0.1:")]
    # The scheduler, and a nanny and a worker in each job. The rest is HTTP, on loopback.
    assert (len(outward), len(addresses)) == (5, 8)
    assert all(address.startswith(NETWORK) for address in outward)
    assert run.sandbox.call(sys.executable, "-c", PROBE, *outward).stdout.split() == ["refused"] * 5


def test_only_the_key_of_this_run_admits_a_client(run):
    address, key = scheduler_address(run), run.folder / "slurm" / "tls.pem"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert visit(run, "connect", address, key) == "2"
    assert visit(run, "connect", address.replace("tls://", "tcp://")) == "refused"
    with temporary_key(run.home / "other.pem") as other:
        assert visit(run, "connect", address, other) == "refused"


def test_the_dashboard_shows_running_tasks_in_a_browser(run, unavailable):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        unavailable("the browser test needs chromium and chromedriver")
    link, port = re.search(r"(http://127\.0\.0\.1:(\d+)/status)", run.printed()).groups()
    assert f"ssh -L {port}:127.0.0.1:{port} " in run.printed()
    run.advance(2)
    shown = visit(run, "dashboard", link, run.home / "dashboard.png")
    assert "correlation" in shown.splitlines()


def test_workers_have_one_thread(run):
    environments = [psutil.Process(pid).environ() for pid in run.held()]
    for library in ("NUMBA", "OPENBLAS", "OMP", "MKL"):
        assert [found[f"{library}_NUM_THREADS"] for found in environments] == ["1", "1"]


def test_a_second_driver_is_refused_and_disturbs_nothing(run):
    before = run.jobs()
    # Both look at the folder alone, and may do so from outside the sandbox.
    second = CliRunner().invoke(app, ["run", *map(str, run.arguments[:3])])
    assert second.exit_code == 2
    assert f"in use by another driver (process {run.driver.pid} on login" in second.stderr
    assert run.jobs() == before
    assert CliRunner().invoke(app, ["status", str(run.folder)]).stdout.startswith("running")


def test_idle_jobs_are_released_and_results_equal_the_local_ones(run):
    # All but the unbroken pull gets done, and that is work for one worker only.
    run.open_gate("open-but-pull")
    run.wait_for(lambda: len(run.jobs()) == 1, "the idle job to be released")
    assert [*run.jobs()] == [held.job for held in run.advance(0, workers=1).values()]
    assert run.log().count("releasing job") == 1
    run.finish()
    assert run.log().count("submitted job") == 2
    assert not list(run.sandbox.folder.rglob("escaped"))
