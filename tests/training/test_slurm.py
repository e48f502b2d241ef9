"""A sweep through submitit, on a Slurm cluster of this machine alone: `make platforms`."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import time

import pytest

from tests.helpers import run
from tests.training.test_sweep import COMMAND, results

pytestmark = [
    pytest.mark.platform,
    pytest.mark.skipif(
        not (shutil.which("slurmd") and os.getuid() == 0), reason="needs slurm-wlm, as root"
    ),
]
SETTINGS = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
SlurmUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=mine Nodes=localhost State=UP
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    ports = free_port(), free_port()
    text = SETTINGS.format(folder=tmp_path, ports=ports, user=getpass.getuser())
    (tmp_path / "slurm.conf").write_text(text)
    (tmp_path / "key").write_bytes(os.urandom(64))
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    files = {"socket": "munge.socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = ["munged", "-F", "--force", *(f"--{k}={tmp_path / x}" for k, x in files.items())]
    with contextlib.ExitStack() as stack:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
            wait_until((tmp_path / "munge.socket").exists, 20)
        wait_until(lambda: "idle" in subprocess.getoutput("sinfo"), 60)
        yield
        subprocess.run(["scancel", "--partition=mine"], check=True)


def test_two_jobs_finish_a_sweep_and_their_logs_do_not_name_the_database(cluster, tmp_path):
    flags = "--slurm=2", "--sbatch=partition=mine", f"--storage=sqlite:///{tmp_path}/hunter2.db"
    printed, _ = run(*COMMAND, tmp_path / "run", *flags)
    assert printed.decode().count("_") >= 2
    wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]), 300)
    assert [row["status"] for row in results(tmp_path / "run")] == ["done", "done"]
    assert (tmp_path / "hunter2.db").exists()
    assert not [x for x in (tmp_path / "run" / "slurm").iterdir() if b"hunter2" in x.read_bytes()]
