"""run_openvino.py SETTINGS_JSON: OpenVINO GenAI behind /v1/completions, until killed.

The library has no server. This one takes only what client.py sends, and turns no token into text.
"""

import itertools
import json
import queue
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np
import openvino
import openvino_genai

# A request's body, and where its tokens go; None ends them.
Reply = queue.Queue[int | None]
requests: queue.Queue[tuple[dict[str, Any], Reply]] = queue.Queue(maxsize=256)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.end_headers()

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        reply: Reply = queue.Queue()
        requests.put((body, reply))
        self.do_GET()
        count = 0
        for token in iter(reply.get, None):
            count += 1
            self.send_event({"choices": [{"text": str(token)}]})
        self.send_event(
            {"usage": {"prompt_tokens": len(body["prompt"]), "completion_tokens": count}}
        )

    def send_event(self, event: dict[str, Any]) -> None:
        self.wfile.write(f"data: {json.dumps(event)}\n\n".encode())


def open_pipeline(settings: dict[str, Any]) -> Any:
    scheduler = openvino_genai.SchedulerConfig()
    scheduler.enable_prefix_caching = True
    scheduler.cache_size = settings["cache_gib"]
    scheduler.max_num_batched_tokens = settings["step_tokens"]
    properties = {"INFERENCE_NUM_THREADS": settings["threads"], **settings["properties"]}
    return openvino_genai.ContinuousBatchingPipeline(
        settings["model"], scheduler, "CPU", properties
    )


def main() -> None:
    settings = json.loads(sys.argv[1])
    pipeline = open_pipeline(settings)
    server = ThreadingHTTPServer(("127.0.0.1", settings["port"]), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    running: dict[Reply, Any] = {}
    numbers = itertools.count()
    while True:
        while not running or not requests.empty():
            body, reply = requests.get()
            config = openvino_genai.GenerationConfig(
                max_new_tokens=body["max_tokens"], ignore_eos=True
            )
            prompt = openvino.Tensor(np.array([body["prompt"]], np.int64))
            running[reply] = pipeline.add_request(next(numbers), prompt, config)
        pipeline.step()
        for reply, handle in list(running.items()):
            while handle.can_read():
                for output in handle.read().values():
                    for token in output.generated_ids:
                        reply.put(token)
            if handle.get_status() != openvino_genai.GenerationStatus.RUNNING:
                reply.put(None)
                del running[reply]


if __name__ == "__main__":
    main()
