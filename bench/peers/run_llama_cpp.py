"""run_llama_cpp.py SETTINGS_JSON: llama.cpp's own server, which xllamacpp wraps, until killed."""

import json
import signal
import sys

import xllamacpp


def main() -> None:
    settings = json.loads(sys.argv[1])
    params = xllamacpp.CommonParams()
    params.model.path = settings["model"]
    params.hostnames = ["127.0.0.1"]
    params.port = settings["port"]
    params.offline = True
    params.cpuparams.n_threads = params.cpuparams_batch.n_threads = settings["threads"]
    params.n_parallel = settings["streams"]
    params.n_ctx = settings["streams"] * settings["context"]
    # Each stream keeps its own cache, so none attends over another's cells or is swapped out.
    params.kv_unified = False
    params.cache_ram_mib = 0
    params.no_extra_bufts = not settings["repack"]
    flash = "ENABLED" if settings["flash"] else "DISABLED"
    params.flash_attn_type = xllamacpp.llama_flash_attn_type[f"LLAMA_FLASH_ATTN_TYPE_{flash}"]
    params.cache_type_k = xllamacpp.ggml_type[f"GGML_TYPE_{settings['k'].upper()}"]
    params.cache_type_v = xllamacpp.ggml_type[f"GGML_TYPE_{settings['v'].upper()}"]
    server = xllamacpp.Server(params)
    print("listening on", server.listening_address, flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
