"""A real scheduler whose worker says what a test tells it to.

A small model cannot be made to call a tool, split a character or take its time on cue. This
worker speaks the real protocol and computes nothing.
"""

import itertools
import queue
import threading

import grpc
from harness import Process, dial, unique_name, wait_until, worker, worker_grpc

SECRET = "the workers' secret"
END_OF_TURN = 2  # <|im_end|> in the demo model's vocabulary.


class ScriptedWorker:
    """Gives each sequence the tokens that `script` held at its start, then the last one again."""

    def __init__(self, target, **hello):
        self.script = [END_OF_TURN]
        self.plans = []
        # The scripts of the sequences that are started and not released.
        self.sequences = {}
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
                self._outbox.put(worker.JoinRequest(result=self._run(message.plan)))
        except grpc.RpcError:
            pass  # The scheduler ended the stream; `call` tells why.

    def _run(self, plan):
        for sequence in plan.releases:
            del self.sequences[sequence]
        for start in plan.starts:
            script = itertools.chain(self.script, itertools.repeat(self.script[-1]))
            self.sequences[start.sequence] = script
        self.plans.append(plan)
        if plan.inputs:
            with self._gate:
                self._gate.wait_for(lambda: self._free_running or self._steps_allowed > 0)
                self._steps_allowed -= 1
        result = worker.StepResult(step=plan.step)
        for step_input in plan.inputs:
            output = result.outputs.add(sequence=step_input.sequence)
            if step_input.sample:
                output.sampled.token = next(self.sequences[step_input.sequence])
        return result


class Scheduler(Process):
    """`psa scheduler`, at first without a worker."""

    def __init__(self, *flags):
        self.worker = None
        self.worker_target = f"unix-abstract:{unique_name()}"
        flags = ("--worker-listen", self.worker_target, "--worker-secret", SECRET, *flags)
        super().__init__("scheduler", *flags, listening="listening at ")

    def __exit__(self, *_):
        if self.worker:
            self.worker.close()
        super().__exit__()

    def refusal(self, **hello):
        """The code and the words with which the scheduler turns a worker away."""
        refused = ScriptedWorker(self.worker_target, **hello)
        try:
            return refused.call.code(), refused.call.details()
        finally:
            refused.close()

    def join(self, **limits):
        # The refusal of another model ends with the fingerprint that is wanted.
        fingerprint = self.refusal(secret=SECRET)[1].split()[-1]
        self.worker = ScriptedWorker(
            self.worker_target, secret=SECRET, model_fingerprint=fingerprint, **limits
        )
        wait_until(lambda: self.http("/health")[0] == 200, "the worker has joined")
        return self.worker

    def will_say(self, *pieces, end=True):
        """Scripts a reply. Each piece is tokenized by itself, so tokens end where pieces do."""
        tokens = [token for piece in pieces for token in self.tokenize(piece)]
        self.worker.script = tokens + [END_OF_TURN] * end
        return tokens

    def wait_until_idle(self):
        wait_until(lambda: not self.worker.sequences, "every sequence is released")
