"""Cluster files, and the job scripts that they become."""

import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpccg.core.errors import InputError
from hpccg.study.shipped import shipped_clusters
from hpccg.workers.cluster import ClusterFile, check_cluster, job_script, load_cluster

LEAST = '[slurm]\njobs = 3\nwalltime = "04:00:00"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "cluster.toml").write_bytes(text.encode(encoding))
        return load_cluster(tmp_path / "cluster.toml")

    return load


def directives(cluster, folder):
    lines = job_script(cluster, folder).splitlines()
    return [line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH")][2:]


@pytest.mark.parametrize("name", shipped_clusters())
def test_each_shipped_file_has_the_section_of_its_name(name):
    assert getattr(load_cluster(name), name) is not None


def test_the_script_asks_for_what_the_file_says(load, tmp_path):
    cluster = load(
        '[slurm]\njobs = 3\ncores = 4\nmemory = "6GB"\nwalltime = "1-02:30:00"\nqueue = "a,b"\n'
        'account = 1234\nskip_directives = "nodes"\nprologue = ["module load x", "cd $HOME"]\n'
        'extra_directives = ["--qos normal", "-C a&b", "--comment=\'two words\'", "--exclusive"]'
    )
    assert (cluster.slurm.jobs, cluster.slurm.cores) == (3, 4)
    assert directives(cluster, tmp_path) == [
        *("--partition=a,b", "--account=1234", "--ntasks=1", "--cpus-per-task=4", "--mem=6144M"),
        *("--time=26:30:00", "--qos=normal", "-C 'a&b'", "--comment='two words'", "--exclusive"),
    ]
    script = job_script(cluster, tmp_path)
    assert "\nmodule load x\ncd $HOME\n" in script
    assert "--mebibytes=1536" in script


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding):
    typed = "# Rechenzentrum Köln\r\n[slurm]\r\njobs = 3\r\nwalltime = “04:00:00”\r\n"
    assert load(typed, encoding) == load(LEAST) == load(LEAST.replace('"', ""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no section"),
        (LEAST + "[allocation]", r"\[slurm\] and \[allocation\]"),
        (LEAST.replace("slurm", "slrum"), 'did you mean "slurm"'),
        (LEAST + 'memroy = "2G"', 'did you mean "memory"'),
        (LEAST + 'partition = "a"', 'did you mean "queue"'),
        ("[slurm]\njobs = 1", 'lacks the key "walltime"'),
        (LEAST.replace("3", "0"), "jobs = 0"),
        (LEAST.replace("3", "true"), "jobs = True"),
        (LEAST.replace("04:00:00", "04:00"), "hours:minutes:seconds"),
        (LEAST + "memory = 2000", "with its unit"),
        (LEAST + 'cores = 8\nmemory = "2GiB"', "for the whole job"),
        (LEAST + 'queue = "a\\n#SBATCH --exclusive"', "write a name"),
        (LEAST + 'account = "a --qos=high"', "write a name"),
        (LEAST + 'interface = "ib0; touch x"', "write a name"),
        (LEAST + 'python = "python\\ntouch x"', "on one line"),
        (LEAST + 'extra_directives = ["--qos=a\\ntouch x"]', "on one line"),
        (LEAST + 'extra_directives = ["--qos=a --nice=5"]', "an entry of its own"),
        (LEAST + 'extra_directives = ["--job=mine"]', "keep track"),
        (LEAST + 'extra_directives = ["-o out.txt"]', "keep track"),
        (LEAST + 'skip_directives = ["--job-name"]', "cannot be skipped"),
        (LEAST + 'dashboard = ":8787"', "host:port"),
        (LEAST + 'dashboard = "localhost:99999"', "below 65536"),
        ('[allocation]\nworker_memory = "100M"', "at least"),
        ("[scheduler]", "either address or file"),
        ('[scheduler]\naddress = "node17"', "as the scheduler prints it"),
        ('[scheduler]\naddress = "node:1"\ntls_key = "k"', "only some"),
        ('[scheduler]\naddress = "node:1"\ntls_ca_file = "c"\ntls_cert = "c"', "is no file"),
    ],
)
def test_a_bad_file_gets_one_line_with_its_name(load, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(text)
    assert "cluster.toml" in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match='did you mean "allocation"'):
        load_cluster("alocation")


def test_a_walltime_too_short_for_a_task_is_refused(load):
    cluster = load(LEAST.replace("04:00:00", "00:05:00"))
    check_cluster(cluster, 60)
    with pytest.raises(InputError, match='set walltime = "00:11:00"'):
        check_cluster(cluster, 200)


@pytest.mark.parametrize("name", ["two\nlines", "back\\slash"])
def test_a_folder_that_slurm_cannot_name_is_refused(load, tmp_path, name):
    with pytest.raises(InputError, match="choose a folder"):
        job_script(load(LEAST), tmp_path / name)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(name=st.text("a '\"$`();&|<>#%*?~!{}é", min_size=1, max_size=12))
def test_paths_reach_the_worker_as_they_are(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("quoting") / name
    folder.mkdir()
    python = folder / name
    python.write_text(f"#!{sys.executable} -S\nimport json, sys; print(json.dumps(sys.argv))")
    python.chmod(0o700)
    keys = {"jobs": 1, "walltime": "01:00:00", "python": str(python)}
    script = job_script(ClusterFile(slurm=keys), folder)
    words = json.loads(subprocess.run(["bash", "-c", script], capture_output=True).stdout)
    assert (words[0], words[-1]) == (str(python), f"--key={folder}/slurm/tls.pem")
