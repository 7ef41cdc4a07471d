"""`psa admin` and AdminService, against schedulers with scripted workers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from harness import PSA, environment, free_port, run_psa, wait_until
from scripted import Scheduler, read_stream

admin_pb, admin_grpc = grpc.protos_and_services("psa/v1/admin.proto")

MIB = 2**20
RAM = {"name": "ram", "capacity_bytes": 64 * MIB, "used_bytes": 3 * MIB, "hits": 3, "misses": 1}


def run_admin(scheduler, *arguments, **options):
    return run_psa("admin", *arguments, "--server", scheduler.grpc_address, **options)


def admin(scheduler, *arguments):
    result = run_admin(scheduler, *arguments)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


def refusal(scheduler, *arguments, **options):
    result = run_admin(scheduler, *arguments, **options)
    assert result.returncode == 1, result.stdout
    return result.stderr


def rows(table):
    return [re.split(r"  +", line.strip()) for line in table.splitlines()]


@pytest.fixture
def scheduler():
    with Scheduler() as scheduler:
        scheduler.join(name="a", max_sequences=2, pool_bytes=64 * MIB)
        scheduler.will_say("Fine.")
        yield scheduler


def test_stats_show_totals_tiers_and_layers(scheduler):
    scheduler.generate(tokens={"ids": [100] * 7})
    scheduler.http("/v1/completions", {})
    layer = {"layer": 4, "resident_bytes": 2 * MIB, "hits": 9, "misses": 1}
    scheduler.worker.cache_stats = {"tiers": [RAM], "stalled_seconds": 1.5}
    scheduler.worker.report = lambda command: {"layers": [layer]}

    stats = admin(scheduler, "stats", "--json")
    assert stats["state"] == "serving"
    counts = {"completed": 1, "refused": 1, "failed": 0, "prompt_tokens": 7, "generated_tokens": 3}
    assert counts.items() <= stats["totals"].items()
    assert stats["workers"][0]["layers"] == [layer]
    assert RAM.items() <= stats["workers"][0]["cache"]["tiers"][0].items()

    table = rows(admin(scheduler, "stats"))
    assert ["a", "ram", "64.0 MiB", "3.0 MiB", "3", "1", "75.0%", "0.0 KiB", "0.0 KiB"] in table
    assert ["4", "2.0 MiB", "9", "1", "90.0%"] in table
    assert 'no worker is named "b"' in refusal(scheduler, "stats", "--worker", "b")


def test_requests_are_listed_and_cancelled(scheduler):
    assert admin(scheduler, "requests") == "No request runs or waits.\n"
    scheduler.worker.pause()
    # The first choice fills a step, so the second is admitted and has to wait.
    both = scheduler.open_stream("Rumpelstiltskin " * 200, n=2)
    waiting = scheduler.stream(text="a")
    wait_until(lambda: len(admin(scheduler, "requests", "--json")) == 3, "all are accepted")
    listed = admin(scheduler, "requests", "--json")
    assert [(row["state"], row["worker"]) for row in listed] == [
        ("prefill", "a"),
        ("waiting", "a"),
        ("waiting", ""),
    ]
    assert listed[0]["id"] == listed[1]["id"] == both.getheader("X-Request-Id")
    top = admin(scheduler, "top", "--interval", 0.05)
    assert "1 running, 2 waiting" in top and listed[2]["id"] in top and "Rumpel" not in top
    assert len(admin(scheduler, "top", "--interval", 0.05, "--json")["requests"]) == 3

    assert admin(scheduler, "cancel", listed[0]["id"], "--json") == {"cancelled": 2}
    assert read_stream(both) == ("", "an operator cancelled the request")
    # One that has ended is named, and the other is cancelled all the same.
    assert listed[0]["id"] in refusal(scheduler, "cancel", listed[0]["id"], listed[2]["id"])
    assert waiting.code() == grpc.StatusCode.CANCELLED
    scheduler.worker.resume()
    scheduler.wait_until_idle()


def test_a_worker_is_drained_and_brought_back(scheduler):
    first = scheduler.worker
    first.pause()
    stream = scheduler.open_stream()
    scheduler.join(name="b")
    scheduler.will_say("Elsewhere.")
    assert admin(scheduler, "drain", "a", "--json") == {"requests": 1}
    assert [row[:2] for row in rows(admin(scheduler, "workers"))[1:]] == [
        ["a", "draining"],
        ["b", "serving"],
    ]
    arguments = [PSA, "admin", "--server", scheduler.grpc_address, "drain", "a", "--wait"]
    with subprocess.Popen(arguments, env=environment(), stdout=subprocess.PIPE) as waiter:
        wait_until(lambda: scheduler.log().count("began a drain") == 2, "the waiter has asked")
        first.resume()
        assert b"0 requests left" in waiter.communicate(timeout=60)[0]
    assert read_stream(stream) == ("Fine.", None)
    assert scheduler.generate(text="a").text == "Elsewhere."
    admin(scheduler, "drain", "a", "--undo")
    assert scheduler.generate(text="a").text == "Fine."
    assert 'no worker is named "c"' in refusal(scheduler, "drain", "c")


def test_the_server_is_drained_and_brought_back(scheduler):
    assert "is empty" in refusal(scheduler, "drain", "")
    admin(scheduler, "drain")
    assert scheduler.http("/health")[0] == scheduler.open_stream().status == 503
    assert admin(scheduler, "stats", "--json")["state"] == "draining"
    admin(scheduler, "drain", "--undo")
    assert scheduler.generate(text="a").text == "Fine."


def test_prompts_are_listed_and_evicted(scheduler):
    prompt = {"id": 2**63 + 10, "first_token": 32, "end_token": 96, "pool_bytes": MIB}
    scheduler.worker.report = lambda _: {
        "prompts": [prompt],
        "prompt_count": 3,
        "evicted_pool_bytes": MIB,
    }
    [listed] = admin(scheduler, "cache", "list", "--json")
    assert (listed["worker"], listed["prompts"][0]["id"]) == ("a", "800000000000000a")
    assert rows(admin(scheduler, "cache", "list"))[1:] == [
        ["a", "800000000000000a", "64", "32", "1.0 MiB", "0.0 KiB", "-"],
        ["and 2 smaller ones"],
    ]
    assert "1.0 MiB" in admin(scheduler, "cache", "evict", "800000000000000a", "1f")
    assert scheduler.worker.plans[-1].cache_command.evict.ids == [2**63 + 10, 31]
    admin(scheduler, "cache", "evict", "--all", "--worker", "a")
    assert scheduler.worker.plans[-1].cache_command.evict.all
    assert "or --all" in refusal(scheduler, "cache", "evict")
    assert "is no id" in refusal(scheduler, "cache", "evict", "everything")


def test_verify_goes_through_every_part_and_worker(scheduler):
    def part(command):
        cursor = command.verify.cursor
        return {"verified_bytes": 10, "damaged_bytes": cursor, "next_cursor": (cursor + 1) % 3}

    scheduler.worker.report = part
    result = run_admin(scheduler, "cache", "verify", "--json")
    assert json.loads(result.stdout) == [{"worker": "a", "verified_bytes": 30, "damaged_bytes": 3}]
    assert result.returncode == 1 and "damaged blocks" in result.stderr

    scheduler.worker.report = lambda _: {"error": "the disk is gone"}
    scheduler.join(name="b").report = lambda _: {"verified_bytes": MIB}
    result = run_admin(scheduler, "cache", "verify")
    assert rows(result.stdout)[1:] == [["b", "1.0 MiB", "0.0 KiB"]]
    assert result.returncode == 1 and "worker a: the disk is gone" in result.stderr


def test_the_grpc_port_takes_admin_calls_only_with_their_own_secret(scheduler):
    def codes(server, token):
        stub = admin_grpc.AdminServiceStub(server.channel)
        found = set()
        for method in admin_pb.DESCRIPTOR.services_by_name["AdminService"].methods:
            request = getattr(admin_pb, method.input_type.name)()
            metadata = [("authorization", f"Bearer {token}")]
            found.add(getattr(stub, method.name).future(request, metadata=metadata).code())
        return found

    assert codes(scheduler, "") == {grpc.StatusCode.PERMISSION_DENIED}
    with Scheduler("--api-key", "sesame", "--admin-secret", "master") as guarded:
        assert codes(guarded, "") == codes(guarded, "sesame") == {grpc.StatusCode.UNAUTHENTICATED}
        assert admin(guarded, "workers", "--json", "--admin-secret", "master") == []
        assert "secret is wrong" in refusal(guarded, "workers", env={"PSA_ADMIN_SECRET": "guess"})
        # Its own user needs no secret.
        assert admin(guarded, "workers", "--json") == []
        assert "master" not in guarded.log()

        result = run_psa("admin", "workers")
        assert result.returncode == 1
        assert scheduler.grpc_address in result.stderr and guarded.grpc_address in result.stderr


def test_localhost_names_the_local_server_too(scheduler):
    address = scheduler.grpc_address.replace("127.0.0.1", "localhost")
    assert "script" in run_psa("admin", "workers", "--server", address).stdout
    address = f"127.0.0.1:{free_port()}"
    assert f"{address} is unavailable" in run_psa("admin", "workers", "--server", address).stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
@pytest.mark.parametrize(("user", "greeted"), [(0, True), (65534, False)])
def test_the_local_socket_admits_only_the_servers_user(scheduler, user, greeted):
    pattern = rf"@(psa-admin/0/{re.escape(scheduler.grpc_address)}/\w+)"
    name = re.search(pattern, Path("/proc/net/unix").read_text(errors="replace"))[1]
    # An HTTP/2 server speaks first.
    code = f"""import os, socket
os.setuid({user})
connection = socket.socket(socket.AF_UNIX)
connection.connect("\\0{name}")
print(bool(connection.recv(1)))"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60)
    assert output == f"{greeted}\n"
