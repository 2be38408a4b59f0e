"""Runs that are cut short and go on, under a real supervisor. Each call stands for one job."""

import os
import signal
import threading
import time

import psutil
import pytest

import campaign
from campaign._store.active import read_active
from campaign._store.records import read_cost, read_records
from tests.support.campaigns import FUNCTION, lines, needs, wait_until, write_campaign
from tests.support.supervised import Supervised

# Saves and exits 0 on SIGUSR1, as many codes do. It finishes only in its third segment.
SAVES_ON_SIGNAL = """
import os, signal, sys, time
count = int(open("state").read()) if os.path.exists("state") else 0
def save(*_):
    open("state", "w").write(str(count + 1))
    print("y = -1", flush=True)
    os._exit(0)
signal.signal(signal.SIGUSR1, save)
print("ready", *sys.argv[1:], flush=True)
time.sleep(60 * (count < 2))
print("y =", count)
"""
PATTERN = "[outputs]\ny.pattern = 'y = (\\S+)'"


def is_ready(run, times=1):
    # Not by line: two ranks may each print the word before either ends its line.
    return sum(line.count("ready") for line in lines(run.folder / "run.stdout")) >= times


@pytest.mark.slow
def test_a_signal_reaches_the_program_through_shells_and_its_exit_is_no_result(tmp_path):
    (tmp_path / "sim.py").write_text(SAVES_ON_SIGNAL)
    (tmp_path / "wrap.sh").write_text(f"trap 'true' EXIT\npython3 -S {tmp_path}/sim.py $1\ntrue")
    simulator = """command = "bash wrap.sh first{{ segment }}; true"\nkeep_folders = true
    restart = { files = "state", signal = "USR1", before = "60s", command = "bash wrap.sh again{{ segment }}; true" }"""  # noqa: E501
    run = Supervised(tmp_path, simulator, PATTERN)
    for _ in range(2):
        report = run.job(seconds=62.5)
        assert (report.results, report.out_of_time, report.cut_short) == (None, True, True)
    results = run.job().results
    assert results.values["y"].tolist() == [2]
    assert results.duration[0] > 2
    printed = lines(run.layout.runs / "0-0" / "run.stdout")
    assert printed[::2] == ["ready first0", "ready again1", "ready again2"]
    assert [record.segments for record in read_records(run.layout)] == [3]
    assert not list(run.layout.active.iterdir())


def test_a_run_that_is_stopped_saves_first_and_goes_on(tmp_path):
    (tmp_path / "sim.py").write_text(SAVES_ON_SIGNAL)
    simulator = 'command = "python3 -S sim.py"\nrestart = { files = "state", signal = "USR1" }'
    run = Supervised(tmp_path, simulator, PATTERN)
    for times in (1, 2):
        assert run.job(until=lambda times=times: is_ready(run, times)).lost
        assert [active.is_running for active in read_active(run.layout)] == [False]
    assert run.job().results.values["y"].tolist() == [2]


def test_a_code_that_watches_its_own_clock_is_finished_only_by_its_done_file(tmp_path):
    script = "echo x >> n; test {{ segment }} = 3 && touch end; wc -l < n"
    simulator = f'command = "{script}"\nrestart = {{ files = "n", done = "end" }}'
    assert Supervised(tmp_path, simulator).job().results.values["y"].tolist() == [4]


def test_restart_files_that_stay_the_same_through_two_segments_fail_the_run(tmp_path):
    script = f"echo {{{{ segment }}}} >> {tmp_path}/log; echo same > n"
    simulator = f'command = "{script}"\nretries = 3\nrestart = {{ files = "n", done = "end" }}'
    (cause,) = Supervised(tmp_path, simulator).job().results.causes
    assert "restart files (n) stayed the same" in cause
    assert lines(tmp_path / "log") == ["0", "1", "2"]


@pytest.mark.slow
def test_a_run_that_never_saves_fails_after_two_walltimes(tmp_path):
    run = Supervised(tmp_path, 'command = "sleep 60"\nrestart.files = "n"')
    assert run.job(seconds=1).cut_short
    assert "wrote no restart file" in run.job(seconds=1).results.causes[0]
    cost = read_cost(run.layout)
    assert cost.lost_core_seconds == cost.core_seconds > 1


@pytest.mark.parametrize("name", ["n", "n.$count"])
def test_a_half_written_checkpoint_gives_way_to_the_one_before(tmp_path, name):
    (tmp_path / "sim.sh").write_text(f"""
        count=`cat $(ls n* | tail -n 1) < /dev/null`
        echo "from $count" >> {tmp_path}/log
        test "$count" = torn && exit 9
        count=$((count + 1)); sleep 0.02; echo $count > {name}
        test $1 = 1 && echo torn > {name}
        test $count = 3 && touch end
        echo y = $count""")
    simulator = 'command = "sh sim.sh {{ segment }}"\nrestart = { files = "n*", done = "end" }'
    assert Supervised(tmp_path, simulator, PATTERN).job().results.values["y"].tolist() == [3]
    assert lines(tmp_path / "log") == ["from ", "from 1", "from torn", "from 1", "from 2"]


def test_a_run_goes_on_after_its_node_died_and_the_timeout_covers_all_segments(tmp_path):
    script = "echo {{ segment }} >> n; sleep 60"
    run = Supervised(tmp_path, f'command = "{script}"\ntimeout = "2s"\nrestart.files = "n"')

    def die():
        if (active := read_active(run.layout)) and active[0].seconds > 1:
            os.kill(active[0].pid, signal.SIGKILL)

    assert run.job(until=die).lost
    earlier = read_active(run.layout)[0].seconds
    start, results = time.monotonic(), run.job().results
    assert results.causes == ("timeout after 2 s",)
    assert 2 <= results.duration[0] <= earlier + time.monotonic() - start
    assert lines(run.layout.failed / "0-0" / "n") == ["0", "1"]


@pytest.mark.parametrize(
    ("trouble", "code", "goes_on"),
    [("dead node", 1, True), ("preempted", 1, True), ("preempted", 0, True), ("none", 1, False)],
)
def test_a_launcher_that_ends_before_its_doomed_job_costs_no_checkpoint(
    tmp_path, monkeypatch, trouble, code, goes_on
):
    answers = {
        "srun": f"exit {int(trouble == 'dead node')}",
        "squeue": "echo 2030-01-01T00:00:00" if trouble == "preempted" else "echo N/A",
    }
    for name, answer in answers.items():
        (tmp_path / name).write_text(f"#!/bin/sh\ntouch {tmp_path}/asked\n{answer}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for name, value in {"_JOB_ID": "7", "_JOB_NODELIST": "n[1-2]", "D_NODENAME": "n1"}.items():
        monkeypatch.setenv(f"SLURM{name}", value)
    script = f"echo x >> n; wc -l < n; test {{{{ segment }}}} = 1 || exit {code}"
    run = Supervised(tmp_path, f'command = "{script}"\nnodes = 2\nrestart.files = "n"')
    asked = tmp_path / "asked"
    report = run.job(until=lambda: goes_on and asked.exists())
    if goes_on:
        assert not run.layout.inbox.exists()
        monkeypatch.delenv("SLURM_JOB_ID")
        assert run.job().results.values["y"].tolist() == [2]
    else:
        assert report.results.causes == ("exit code 1",)


def test_a_timeout_sends_sigterm_and_waits(tmp_path):
    (tmp_path / "sim.sh").write_text(
        "trap 'sleep 0.3; echo 1 > saved; echo 1; exit 0' TERM\nsleep 60"
    )
    run = Supervised(tmp_path, 'command = "sh sim.sh; true"\ntimeout = "0.7s"')
    assert run.job().results.causes == ("timeout after 700 ms",)
    assert lines(run.layout.failed / "0-0" / "saved") == ["1"]


@pytest.mark.slow
@pytest.mark.parametrize("whom", ["the whole job", "the program"])
def test_time_spent_suspended_does_not_count(tmp_path, whom):
    script = "until test -e ../go; do sleep 0.3; done; echo 1"
    run = Supervised(tmp_path, f'command = "{script}"\ntimeout = "4s"\nrestart.files = "n"')

    def suspend():
        supervisor = psutil.Process(wait_until(lambda: read_active(run.layout))[0].pid)
        wait_until(lambda: (run.folder / "run.stdout").exists())
        time.sleep(0.45)
        stopped = [supervisor] * (whom == "the whole job") + supervisor.children(recursive=True)
        for process in stopped:
            process.suspend()
        time.sleep(5)
        (run.layout.active / "go").touch()
        for process in stopped:
            process.resume()

    thread = threading.Thread(target=suspend)
    thread.start()
    results = run.job().results
    thread.join()
    assert results.good.all()
    assert results.duration[0] < 4


@pytest.mark.slow
@needs("mpirun")
def test_every_rank_gets_the_signal_through_the_launcher_and_a_wrapper(tmp_path):
    (tmp_path / "sim.py").write_text(SAVES_ON_SIGNAL.replace('"state"', 'f"state{os.getpid()}"'))
    simulator = f"""command = "{{{{ launch }}}} sh -c 'python3 -S {tmp_path}/sim.py; true'"
    ranks = 2\nrestart = {{ files = "state*", signal = "USR1" }}"""
    run = Supervised(tmp_path, simulator, PATTERN)
    run.job(until=lambda: is_ready(run, 2))
    assert len(list(run.folder.glob("state*"))) == 2


def test_stop_now_is_obeyed_by_saving_before_any_job_is_cancelled(tmp_path):
    (tmp_path / "sim.py").write_text(SAVES_ON_SIGNAL)
    simulator = 'command = "python3 -S sim.py"\nrestart = { files = "state", signal = "USR1" }'
    run = Supervised(tmp_path, simulator, PATTERN)

    def stop():
        if is_ready(run):
            run.layout.stop.write_bytes(b"now")

    assert run.job(until=stop).cut_short
    assert lines(run.folder / "state") == ["1"]


def test_an_edit_during_a_run_costs_only_the_segment_that_may_have_seen_it(tmp_path):
    (tmp_path / "sim.sh").write_text('echo $1 >> n; test $1 = 1 && echo "# edit" >> $0; true')
    simulator = 'command = "sh sim.sh {{ segment }}"\nrestart = { files = "n", done = "end" }'
    run = Supervised(tmp_path, simulator)
    assert "sim.sh changed" in str(run.job().fault)
    assert lines(run.folder / "n") == ["0"]


def test_a_signal_that_would_come_before_the_run_starts_is_refused(tmp_path, run, monkeypatch):
    simulator = f'{FUNCTION}\nrestart = {{ files = "n", signal = "USR1", before = "1h" }}'
    monkeypatch.setenv("CAMPAIGN_DEADLINE", str(int(time.time() + 600)))
    with pytest.raises(campaign.CampaignError, match=r"shorten \[simulator\] restart.before"):
        run(write_campaign(tmp_path, simulator=simulator))


def test_a_function_gets_the_signal_and_is_called_again_in_its_folder(tmp_path):
    model = """
        import pathlib, signal, time
        def simulate(x):
            state = pathlib.Path("state")
            if state.exists():
                return 2.0
            signal.signal(signal.SIGUSR1, lambda *_: state.write_text("saved"))
            pathlib.Path("ready").touch()
            while not state.exists():
                time.sleep(0.01)
            return 1.0
    """
    simulator = f'{FUNCTION}\nrestart = {{ files = "state", signal = "USR1" }}'
    run = Supervised(tmp_path, simulator, model=model)
    run.job(until=(run.folder / "ready").exists)
    assert not run.layout.inbox.exists()
    assert run.job().results.values["y"].tolist() == [2]


@pytest.mark.slow
def test_a_suspension_just_as_a_run_begins_does_not_count(tmp_path):
    pause = "kill -STOP $supervisor; sleep 3; kill -CONT $supervisor"
    script = f"supervisor=$(cut -d' ' -f4 /proc/$PPID/stat); {pause}; sleep 0.3; echo 1"
    results = Supervised(tmp_path, f'command = "{script}"\ntimeout = "2s"').job().results
    assert results.good.all()
    assert results.duration[0] < 2
