load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__pkg__",
    "//cli/flags:__pkg__",
])

cc_library(
    name = "admin",
    srcs = ["admin.cc"],
    hdrs = ["admin.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base/text:utf8",
        "//cli/flags:command",
        "//cli/flags:flag_bounds",
        "//cli/flags:tls_flags",
        "//cli/output:admin_output",
        "//client:admin_client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "bench",
    srcs = ["bench.cc"],
    hdrs = ["bench.h"],
    deps = [
        "//base:status_macros",
        "//bench/attention:attention_output",
        "//bench/load:load_output",
        "//bench/pool:pool_output",
        "//bench/speed:speed_output",
        "//cli/flags:command",
        "//cli/flags:engine_flags",
        "//cli/flags:flag_bounds",
        "//cli/flags:request_attention_flags",
        "//cli/flags:tls_flags",
        "//cli/output:console",
        "//kernels:kv_block",
    ],
)

cc_library(
    name = "chat",
    srcs = ["chat.cc"],
    hdrs = ["chat.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base/text:text_file",
        "//cli/flags:command",
        "//cli/flags:generate_flags",
        "//cli/output:chat_console",
        "//cli/output:console",
        "//cli/output:generate_printer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "diagnosis",
    srcs = ["diagnosis.cc"],
    hdrs = ["diagnosis.h"],
    deps = [
        "//base:status_macros",
        "//base:system",
        "//base/text:json",
        "//kernels:gpu_driver",
        "//kernels/cpu:cpu_backend",
        "//third_party:absl",
        "//worker/engine:self_check",
    ],
)

cc_test(
    name = "diagnosis_test",
    srcs = ["diagnosis_test.cc"],
    tags = ["noasan"],
    deps = [
        ":diagnosis",
        "//base:testing",
        "//kernels/cuda/stand_in",
    ],
)

cc_library(
    name = "doctor",
    srcs = ["doctor.cc"],
    hdrs = ["doctor.h"],
    deps = [
        ":diagnosis",
        "//cli/flags:command",
        "//kernels/cuda:loader",
    ],
)

cc_library(
    name = "eval",
    srcs = ["eval.cc"],
    hdrs = ["eval.h"],
    deps = [
        "//base:status_macros",
        "//base/text:output_file",
        "//bench/eval:accuracy_output",
        "//bench/eval:evaluator",
        "//bench/eval:html_report",
        "//bench/eval:passkey",
        "//cli/flags:command",
        "//cli/flags:engine_flags",
        "//cli/flags:flag_bounds",
        "//cli/output:console",
    ],
)

cc_library(
    name = "generate",
    srcs = ["generate.cc"],
    hdrs = ["generate.h"],
    deps = [
        "//base:status_macros",
        "//base/text:text_file",
        "//cli/flags:command",
        "//cli/flags:generate_flags",
        "//cli/output:console",
        "//cli/output:generate_printer",
        "//cli/output:line_editor",
        "//scheduler/openai:reply",
        "//scheduler/text:reply_builder",
    ],
)

cc_library(
    name = "kvstore",
    srcs = ["kvstore.cc"],
    hdrs = ["kvstore.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//cli/flags:command",
        "//cli/flags:store_flags",
        "//kvstore/daemon:metrics",
        "//kvstore/daemon:server",
        "//monitoring:metrics_socket",
        "//supervisor:heartbeat",
        "//supervisor:stop_signals",
    ],
)

cc_library(
    name = "node",
    srcs = ["node.cc"],
    hdrs = ["node.h"],
    deps = [
        ":worker",
        "//base:status_macros",
        "//base/net:tcp_host",
        "//cli/flags:command",
        "//cli/flags:supervisor_flags",
        "//cli/flags:tls_flags",
        "//monitoring:metrics_socket",
        "//scheduler/http:server",
        "//supervisor:stop_signals",
    ],
)

cc_library(
    name = "scheduler",
    srcs = ["scheduler.cc"],
    hdrs = ["scheduler.h"],
    deps = [
        "//base:file_descriptor",
        "//base:log",
        "//base:status_macros",
        "//cli/flags:command",
        "//cli/flags:flag_bounds",
        "//cli/flags:log_flags",
        "//cli/flags:tls_flags",
        "//scheduler:server",
        "//supervisor:stop_signals",
        "//supervisor:timeouts",
        "//third_party:absl",
    ],
)

cc_library(
    name = "serve",
    srcs = ["serve.cc"],
    hdrs = ["serve.h"],
    deps = [
        ":scheduler",
        "//base:status_macros",
        "//cli/flags:command",
        "//cli/flags:supervisor_flags",
        "//monitoring:metrics_socket",
        "//supervisor:stop_signals",
    ],
)

cc_library(
    name = "worker",
    srcs = ["worker.cc"],
    hdrs = ["worker.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base/net:tls",
        "//cli/flags:command",
        "//cli/flags:engine_flags",
        "//cli/flags:tls_flags",
        "//kvstore/client:grpc_link",
        "//monitoring:metrics_socket",
        "//supervisor:heartbeat",
        "//supervisor:stop_signals",
        "//supervisor:timeouts",
        "//third_party:absl",
        "//worker:metrics",
        "//worker:scheduler_link",
        "//worker:watchdog",
    ],
)
