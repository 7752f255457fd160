"""Sweeps that are killed, interrupted, or spread over Dask workers."""

import os
import signal
import subprocess
import sys
import time

import pytest

from ddlayers import load_sweep, sweep
from ddlayers.sweeps import cluster
from ddlayers.sweeps.journal import Journal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

SETTINGS = {
    "receivers": "ls_lmmse",
    "speeds_kmh": 100,
    "snrs_db": [0, 10],
    "frames": 60,
    "resource_blocks": 4,
    "num_slots": 1,
    "progress": False,
}
FLAGS = "--receiver ls_lmmse --speed 100 --snr 0 10 --resource-blocks 4 --slots 1 --no-progress"


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return sweep(tmp_path_factory.mktemp("sweep"), **SETTINGS)


def stop_after_first_chunk(folder, flags, signal_number):
    """Signal the command's whole group, as a terminal does, and return its status and stderr."""
    command = [sys.executable, "-m", "ddlayers", "sweep", "--out", folder, *flags.split()]
    environment = {name: value for name, value in os.environ.items() if name[:3] != "TF_"}
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,
        # A test run in the background would pass on its own deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 300
        while not (folder / "counts.jsonl").exists() or not load_sweep(folder).rows:
            assert process.poll() is None, process.stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        os.killpg(process.pid, signal_number)
        stderr = process.communicate(timeout=120)[1]
    finally:
        process.kill()
    return process.returncode, stderr


def test_killed_command_resumes_to_the_same_counts(tmp_path, undisturbed):
    outcome = stop_after_first_chunk(tmp_path, f"{FLAGS} --frames 60", signal.SIGKILL)
    assert outcome == (-signal.SIGKILL, "")
    assert not load_sweep(tmp_path).finished
    assert sweep(tmp_path, **SETTINGS) == undisturbed


@pytest.mark.slow
def test_ctrl_c_with_a_worker_says_one_line(tmp_path):
    pytest.importorskip("distributed")
    outcome = stop_after_first_chunk(tmp_path, f"{FLAGS} --frames 9999 --workers 1", signal.SIGINT)
    assert outcome == (130, "ddlayers: interrupted. The same command resumes.\n")


@pytest.mark.slow
def test_counts_survive_a_killed_worker(tmp_path, undisturbed, monkeypatch):
    pytest.importorskip("distributed")
    append = Journal.append
    with cluster.connected(2, None, None) as client:
        pids = client.run(os.getpid)
        assert len(set(pids.values()) - {os.getpid()}) == 2
        assert all(address.startswith("tcp://127.0.0.1:") for address in pids)
        killed = []

        def append_then_kill(journal, chunk, counts):
            append(journal, chunk, counts)
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                os.kill(pids[busy[0]], signal.SIGKILL)

        monkeypatch.setattr(Journal, "append", append_then_kill)
        results = sweep(tmp_path, scheduler=client.scheduler.address, **SETTINGS)
        assert killed and killed[0] not in client.nthreads()
    assert results == undisturbed


def test_threads_of_one_worker_do_not_share_a_seed(tmp_path, undisturbed):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 4, "memory_limit": 0}
    options |= {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**options) as client:
        assert sweep(tmp_path, client=client, **SETTINGS) == undisturbed
        assert client.status == "running"


def test_dask_is_needed_only_for_workers(tmp_path, monkeypatch):
    for name in ("dask", "distributed"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        sweep(tmp_path, workers=2, **SETTINGS)
    assert sweep(tmp_path, **SETTINGS | {"frames": 1}).finished
