"""A real scheduler whose worker says what a test tells it to.

A small model cannot be made to call a tool, split a character or take its time on cue. This
worker speaks the real protocol and computes nothing.
"""

import dataclasses
import functools
import json
import queue
import threading

import grpc
from harness import Process, dial, unique_name, wait_until, worker, worker_grpc

SECRET = "the workers' secret"
END_OF_TURN = 2  # <|im_end|> in the demo model's vocabulary.


@dataclasses.dataclass
class Sequence:
    script: list
    start: worker.SequenceStart
    fed: list

    def sample(self):
        return self.script[min(len(self.fed) - self.start.prompt_tokens, len(self.script) - 1)]


class ScriptedWorker:
    """Gives each sequence the tokens that `script` held at its start, then the last one again.

    With `caches_prefixes` in its hello, it remembers what it prefilled.
    """

    def __init__(self, target, script=(END_OF_TURN,), **hello):
        self.script = list(script)
        self.plans = []
        # Those that are started and not released.
        self.sequences = {}
        # It dies when it is to prefill this token.
        self.poison = None
        # What each result says, and what makes the report on a cache command.
        self.pool_used_bytes = 0
        self.cache_stats = None
        self.report = lambda command: {}
        # What each decode step tells a sequence that asks for them, by block.
        self.block_weights = {}
        self.drained = threading.Event()
        self._prefixes = set() if hello.get("caches_prefixes") else None
        # While this is clear, a step runs only for a call of `step`.
        self._free_running = True
        self._steps_allowed = 0
        self._gate = threading.Condition()
        limits = {"max_context": 8192, "max_step_tokens": 256, "max_sequences": 32}
        self._outbox = queue.Queue()
        self._outbox.put(worker.JoinRequest(hello=limits | {"device": "script"} | hello))
        self._channel = dial(target)
        stub = worker_grpc.WorkerServiceStub(self._channel)
        self.call = stub.Join(iter(self._outbox.get, None))
        threading.Thread(target=self._serve, daemon=True).start()

    def pause(self):
        with self._gate:
            self._free_running, self._steps_allowed = False, 0

    def step(self, count=1):
        with self._gate:
            self._steps_allowed += count
            self._gate.notify()

    def resume(self):
        with self._gate:
            self._free_running = True
            self._gate.notify()

    def send(self, **message):
        self._outbox.put(worker.JoinRequest(**message))

    def close(self):
        self._channel.close()
        self._outbox.put(None)
        self.resume()

    def prompts(self):
        """The tokens prefilled for each sequence, in the order of their starts."""
        prompts = {}
        for plan in self.plans:
            for step_input in plan.inputs:
                prompts.setdefault(step_input.sequence, []).extend(step_input.tokens)
        return list(prompts.values())

    def starts(self):
        return [start for plan in self.plans for start in plan.starts]

    def _serve(self):
        try:
            for message in self.call:
                if message.drained:
                    self._outbox.put(None)
                    return self.drained.set()
                if any(self.poison in step_input.tokens for step_input in message.plan.inputs):
                    return self.call.cancel()
                self._outbox.put(worker.JoinRequest(result=self._run(message.plan)))
        except grpc.RpcError:
            pass  # The scheduler ended the stream; `call` tells why.

    def _run(self, plan):
        for sequence in plan.releases:
            del self.sequences[sequence]
        result = worker.StepResult(
            step=plan.step, cache=self.cache_stats, pool_used_bytes=self.pool_used_bytes
        )
        for start in plan.starts:
            cached = self._look_up(start)
            self.sequences[start.sequence] = Sequence(self.script, start, start.tokens[:cached])
            if self._prefixes is not None:
                result.hits.add(sequence=start.sequence, cached_tokens=cached)
        self.plans.append(plan)
        if plan.inputs:
            with self._gate:
                self._gate.wait_for(lambda: self._free_running or self._steps_allowed > 0)
                self._steps_allowed -= 1
        for step_input in plan.inputs:
            sequence = self.sequences[step_input.sequence]
            sequence.fed.extend(step_input.tokens or [sequence.sample()])
            if step_input.tokens and self._prefixes is not None:
                self._prefixes.update(prefixes(sequence.start.cache_salt, sequence.fed))
            output = result.outputs.add(sequence=step_input.sequence)
            if sequence.start.score_prompt:
                for at in range(len(sequence.fed) - len(step_input.tokens), len(sequence.fed)):
                    output.prompt_logprobs.add(position=at, token={"logprob": -at})
            if sequence.start.weigh_blocks and not step_input.tokens:
                output.attention.dense_bytes = 1
                for block, weight in self.block_weights.items():
                    output.attention.heaviest_blocks.add(block=block, weight=weight)
            if step_input.sample:
                output.sampled.token = sequence.sample()
        if plan.HasField("cache_command"):
            result.MergeFrom(worker.StepResult(cache_report=self.report(plan.cache_command)))
        return result

    def _look_up(self, start):
        return 32 * sum(p in self._prefixes for p in prefixes(start.cache_salt, start.tokens[:-1]))


def prefixes(salt, tokens):
    return [(salt, *tokens[:end]) for end in range(32, len(tokens) + 1, 32)]


class Scheduler(Process):
    """`psa scheduler`, at first without a worker."""

    def __init__(self, *flags, worker_target=None, **options):
        # The one that joined last.
        self.worker = None
        self._workers = []
        self.worker_target = worker_target or f"unix-abstract:{unique_name()}"
        flags = ("--worker-listen", self.worker_target, "--worker-secret", SECRET, *flags)
        super().__init__("scheduler", *flags, listening="listening at ", **options)

    def __exit__(self, *_):
        for joined in self._workers:
            joined.close()
        super().__exit__()

    def refusal(self, **hello):
        """The code and the words with which the scheduler turns a worker away."""
        refused = ScriptedWorker(self.worker_target, **hello)
        try:
            return refused.call.code(), refused.call.details()
        finally:
            refused.close()

    @functools.cached_property
    def credentials(self):
        """What a hello must have."""
        # The refusal of another model ends with the fingerprint that is wanted.
        return {"secret": SECRET, "model_fingerprint": self.refusal(secret=SECRET)[1].split()[-1]}

    def join(self, **hello):
        self.worker = ScriptedWorker(self.worker_target, **self.credentials, **hello)
        self._workers.append(self.worker)
        assert ("psa-joined", "1") in self.worker.call.initial_metadata()
        return self.worker

    def will_say(self, *pieces, end=True):
        """Scripts a reply. Each piece is tokenized by itself, so tokens end where pieces do."""
        tokens = [token for piece in pieces for token in self.tokenize(piece)]
        self.worker.script = tokens + [END_OF_TURN] * end
        return tokens

    def last_prompt(self):
        return self.http("/detokenize", {"tokens": self.worker.prompts()[-1]})[1]["prompt"]

    def open_stream(self, prompt="a", **fields):
        """Returns the response to a streamed completion, which has been accepted or refused."""
        body = {"prompt": prompt, "stream": True} | fields
        return self.send("/v1/completions", body).getresponse()

    def wait_until_idle(self):
        wait_until(lambda: not self.worker.sequences, "every sequence is released")


def read_stream(response):
    """The text of a streamed completion, and the message of its error or None."""
    lines = response.read().decode().split("\n\n")
    events = [json.loads(line[6:]) for line in lines if line.startswith("data: {")]
    error = events.pop()["error"]["message"] if "error" in events[-1] else None
    return "".join(event["choices"][0]["text"] for event in events), error
