"""One scheduler and several scripted workers: routing, the prefix cache, faults and draining."""

import subprocess
import sys

import grpc
import openai
import pytest
from harness import REPO, wait_until
from scripted import Scheduler, read_stream

STORY = "One two three four five six seven eight nine ten."
DOCUMENT = list(range(1000, 1600))


def cached_tokens(scheduler, prompt, **fields):
    usage = scheduler.http("/v1/completions", {"prompt": prompt} | fields)[1]["usage"]
    return usage["prompt_tokens_details"]["cached_tokens"]


def worker_count(scheduler, state="serving"):
    return scheduler.metrics().total("psa_workers", state=state)


def test_cached_tokens_follow_the_prefix_and_the_salt():
    with Scheduler() as scheduler:
        worker = scheduler.join(caches_prefixes=True)
        # The later choices reuse the first one's prefill, which saved this request nothing.
        assert cached_tokens(scheduler, DOCUMENT, n=3) == 0
        assert [len(prompt) for prompt in worker.prompts()] == [600, 24, 24]
        assert cached_tokens(scheduler, DOCUMENT, n=3) == 576
        assert cached_tokens(scheduler, [DOCUMENT[:64], DOCUMENT[:65]], n=2) == 32 + 64
        assert cached_tokens(scheduler, DOCUMENT, cache_salt="tenant") == 0
        for salt, expected in (("tenant", 576), ("other", 0)):
            usage = scheduler.generate(tokens={"ids": DOCUMENT}, cache_salt=salt).summary.usage
            assert usage.prompt_tokens_details.cached_tokens == expected
        assert scheduler.metrics().total("psa_prompt_cached_tokens_total") > 6 * 576


def test_a_question_goes_to_the_worker_that_read_its_document():
    with Scheduler() as scheduler:
        workers = [scheduler.join(name=name, caches_prefixes=True) for name in "ab"]
        workers[0].pause()
        other = scheduler.open_stream()
        assert cached_tokens(scheduler, DOCUMENT) == 0
        workers[0].resume()
        other.read()
        assert cached_tokens(scheduler, DOCUMENT + [5, 6]) == 576
        assert [len(worker.starts()) for worker in workers] == [1, 2]
        assert scheduler.refusal(name="a", **scheduler.credentials)[0] == (
            grpc.StatusCode.ALREADY_EXISTS
        )


@pytest.mark.parametrize("cause", ["gone", "hung"])
def test_a_stream_goes_on_when_a_worker_comes_back(cause):
    with Scheduler("--step-timeout", 2 if cause == "hung" else 120) as scheduler:
        first = scheduler.join(name="a")
        scheduler.will_say(STORY)
        first.pause()
        stream = scheduler.open_stream()
        first.step(4)
        tokens = "psa_generated_tokens_total"
        wait_until(lambda: scheduler.metrics().total(tokens) == 4, "four tokens have come")
        if cause == "gone":
            first.close()
        wait_until(lambda: worker_count(scheduler) == 0, "the worker is missed")
        first.resume()
        assert first.call.code() == grpc.StatusCode.CANCELLED
        assert scheduler.http("/health")[0] == 503
        meanwhile = scheduler.open_stream()

        second = scheduler.join(name="a", script=first.script)
        assert read_stream(stream) == read_stream(meanwhile) == (STORY, None)
        assert second.prompts()[0] == first.prompts()[0] + first.script[:4]
        assert second.starts()[0].sampling.seed == first.starts()[0].sampling.seed
        metrics = scheduler.metrics()
        assert metrics.total("psa_workers_lost_total", cause=cause) == 1
        assert metrics.total("psa_requests_resumed_total") == 1


def test_a_worker_that_falls_silent_is_dropped_even_when_idle():
    with Scheduler() as scheduler:
        code = f"""import os, scripted, signal
worker = scripted.ScriptedWorker({scheduler.worker_target!r}, **{scheduler.credentials!r})
worker.call.initial_metadata()
os.kill(os.getpid(), signal.SIGSTOP)"""
        with subprocess.Popen([sys.executable, "-Bc", code], cwd=REPO / "tests") as frozen:
            try:
                wait_until(lambda: "a worker joined" in scheduler.log(), "the worker has joined")
                wait_until(lambda: "lost a worker" in scheduler.log(), "its pings are missed", 120)
                assert frozen.poll() is None
            finally:
                frozen.kill()


def test_a_worker_that_answers_no_plan_is_dropped():
    with Scheduler() as scheduler:
        worker = scheduler.join()
        worker.send(result={"step": 7})
        assert worker.call.code() == grpc.StatusCode.INTERNAL
        assert worker_count(scheduler) == 0


def test_what_a_request_prefilled_before_a_crash_is_not_called_cached():
    with Scheduler() as scheduler:
        first = scheduler.join(caches_prefixes=True, max_sequences=1)
        cached_tokens(scheduler, DOCUMENT)
        # The holder is full, so the document goes to the second worker, and then comes back.
        first.pause()
        busy = scheduler.open_stream()
        second = scheduler.join(caches_prefixes=True)
        second.pause()
        stream = scheduler.stream(tokens={"ids": DOCUMENT})
        second.step()
        assert next(stream).HasField("progress")
        second.close()
        first.resume()
        assert list(stream)[-1].summary.usage.prompt_tokens_details.cached_tokens == 0
        busy.read()


def test_a_request_that_kills_workers_fails_and_is_not_sent_again():
    with Scheduler() as scheduler:
        workers = [scheduler.join() for _ in range(5)]
        for worker in workers:
            worker.poison = 666
        client = scheduler.openai().with_options(max_retries=2)
        with pytest.raises(openai.InternalServerError, match="3 workers in a row"):
            client.completions.create(model="m", prompt=[666])
        assert worker_count(scheduler) == 2
        assert client.completions.create(model="m", prompt=[667]).choices
        assert scheduler.metrics().total("psa_request_errors_total", cause="kills_workers") == 1


def test_a_worker_that_leaves_finishes_its_requests_first():
    with Scheduler() as scheduler:
        leaving = scheduler.join()
        scheduler.will_say(STORY)
        leaving.pause()
        stream = scheduler.open_stream()
        scheduler.join()
        scheduler.will_say("Elsewhere.")
        leaving.send(leaving={})
        wait_until(lambda: worker_count(scheduler, "leaving") == 1, "the scheduler has heard")
        assert [scheduler.generate(text="a").text for _ in range(2)] == ["Elsewhere."] * 2
        assert not leaving.drained.is_set()
        leaving.resume()
        assert read_stream(stream) == (STORY, None)
        assert leaving.drained.wait(60) and not leaving.sequences
        wait_until(lambda: worker_count(scheduler, "leaving") == 0, "it has left")
        assert scheduler.metrics().total("psa_workers_lost_total") == 0
