load("//base/build:cc.bzl", "cc_binary", "cc_library", "cc_test")

package(default_visibility = ["//cli:__subpackages__"])

cc_library(
    name = "admin_command",
    srcs = ["admin_command.cc"],
    hdrs = ["admin_command.h"],
    deps = [
        ":admin_output",
        ":command",
        ":flag_bounds",
        ":tls_flags",
        "//base:status_macros",
        "//base:utf8_codec",
        "//monitoring:log",
        "//scheduler:admin_client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "admin_output",
    srcs = [
        "admin_json.cc",
        "admin_tables.cc",
    ],
    hdrs = ["admin_output.h"],
    deps = [
        "//base:system",
        "//bench:json_text",
        "//bench:table",
        "//monitoring:log",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_library(
    name = "backoff",
    hdrs = ["backoff.h"],
)

cc_test(
    name = "backoff_test",
    size = "small",
    srcs = ["backoff_test.cc"],
    deps = [
        ":backoff",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "bench_command",
    srcs = ["bench_command.cc"],
    hdrs = ["bench_command.h"],
    deps = [
        ":command",
        ":console",
        ":engine_flags",
        ":flag_bounds",
        ":request_attention_flags",
        ":tls_flags",
        "//base:status_macros",
        "//bench/attention:attention_output",
        "//bench/load:load_output",
        "//bench/pool:pool_output",
        "//bench/speed:speed_output",
        "//kernels:kv_block",
    ],
)

cc_library(
    name = "chat_command",
    srcs = ["chat_command.cc"],
    hdrs = ["chat_command.h"],
    deps = [
        ":chat_console",
        ":command",
        ":console",
        ":generate_flags",
        ":generate_printer",
        "//base:status_macros",
        "//base:text_file",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_console",
    srcs = ["chat_console.cc"],
    hdrs = ["chat_console.h"],
    deps = [
        ":console",
        ":line_editor",
        "//base:status_macros",
        "//base:text_file",
        "//third_party:absl",
    ],
)

cc_library(
    name = "child_process",
    srcs = ["child_process.cc"],
    hdrs = ["child_process.h"],
    deps = [
        ":command",
        ":pipe",
        "//base:file_descriptor",
        "//base:status_macros",
    ],
)

cc_library(
    name = "command",
    srcs = ["command.cc"],
    hdrs = ["command.h"],
    deps = [
        "//monitoring:log",
        "//third_party:absl",
        "//third_party:cli11",
    ],
)

cc_library(
    name = "doctor",
    srcs = ["doctor.cc"],
    hdrs = ["doctor.h"],
    deps = [
        "//base:status_macros",
        "//base:system",
        "//bench:json_text",
        "//kernels:gpu_driver",
        "//kernels/cpu:cpu_backend",
        "//worker:self_check",
    ],
)

cc_library(
    name = "doctor_command",
    srcs = ["doctor_command.cc"],
    hdrs = ["doctor_command.h"],
    deps = [
        ":command",
        ":doctor",
        "//kernels/cuda:loader",
    ],
)

cc_test(
    name = "doctor_test",
    srcs = ["doctor_test.cc"],
    tags = ["noasan"],
    deps = [
        ":doctor",
        "//base:testing",
        "//kernels/cuda/stand_in",
    ],
)

cc_library(
    name = "engine_flags",
    srcs = ["engine_flags.cc"],
    hdrs = ["engine_flags.h"],
    deps = [
        ":command",
        "//base:status_macros",
        "//kernels:summary",
        "//model",
        "//third_party:absl",
        "//worker:engine_options",
    ],
)

cc_library(
    name = "eval_command",
    srcs = ["eval_command.cc"],
    hdrs = ["eval_command.h"],
    deps = [
        ":command",
        ":console",
        ":engine_flags",
        ":flag_bounds",
        "//base:output_file",
        "//base:status_macros",
        "//bench/eval:accuracy_output",
        "//bench/eval:evaluator",
        "//bench/eval:html_report",
        "//bench/eval:passkey",
    ],
)

cc_library(
    name = "flag_bounds",
    hdrs = ["flag_bounds.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "generate_command",
    srcs = ["generate_command.cc"],
    hdrs = ["generate_command.h"],
    deps = [
        ":command",
        ":console",
        ":generate_flags",
        ":generate_printer",
        ":line_editor",
        "//base:status_macros",
        "//base:text_file",
        "//scheduler:openai_reply",
        "//scheduler:reply_builder",
    ],
)

cc_library(
    name = "generate_flags",
    srcs = ["generate_flags.cc"],
    hdrs = ["generate_flags.h"],
    deps = [
        ":command",
        ":local_server",
        ":tls_flags",
        "//base:status_macros",
        "//base:utf8_codec",
        "//scheduler:attention_mode",
        "//scheduler:client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "generate_printer",
    srcs = ["generate_printer.cc"],
    hdrs = ["generate_printer.h"],
    deps = [
        ":console",
        "//monitoring:log",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_library(
    name = "kvstore_command",
    srcs = ["kvstore_command.cc"],
    hdrs = ["kvstore_command.h"],
    deps = [
        ":command",
        ":stop_signals",
        ":store_flags",
        ":supervised",
        "//base:status_macros",
        "//base:system",
        "//kvstore:metrics",
        "//kvstore:server",
        "//monitoring:log",
        "//monitoring:metrics_socket",
    ],
)

cc_library(
    name = "local_server",
    srcs = ["local_server.cc"],
    hdrs = ["local_server.h"],
    deps = [
        ":command",
        ":pipe",
        ":supervisor_flags",
        "//base:secret",
        "//base:status_macros",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "log_flags",
    srcs = ["log_flags.cc"],
    hdrs = ["log_flags.h"],
    deps = [
        ":command",
        "//monitoring:log",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "node_command",
    srcs = ["node_command.cc"],
    hdrs = ["node_command.h"],
    deps = [
        ":command",
        ":stop_signals",
        ":supervisor_flags",
        ":tls_flags",
        ":worker_command",
        "//base:status_macros",
        "//monitoring:metrics_socket",
        "//scheduler:http_server",
        "//scheduler:tcp_host",
    ],
)

cc_library(
    name = "pipe",
    hdrs = ["pipe.h"],
    deps = [
        "//base:file_descriptor",
        "//third_party:absl",
    ],
)

cc_binary(
    name = "psa",
    srcs = ["main.cc"],
    deps = [
        ":admin_command",
        ":bench_command",
        ":chat_command",
        ":command",
        ":doctor_command",
        ":eval_command",
        ":generate_command",
        ":kvstore_command",
        ":node_command",
        ":scheduler_command",
        ":serve_command",
        ":version",
        ":worker_command",
        "//third_party:absl",
    ],
)

cc_library(
    name = "request_attention_flags",
    srcs = ["request_attention_flags.cc"],
    hdrs = ["request_attention_flags.h"],
    deps = [
        ":command",
        "//proto:decoding",
        "//scheduler:attention_mode",
        "//third_party:absl",
    ],
)

cc_library(
    name = "scheduler_command",
    srcs = ["scheduler_command.cc"],
    hdrs = ["scheduler_command.h"],
    deps = [
        ":command",
        ":flag_bounds",
        ":log_flags",
        ":stop_signals",
        ":timeouts",
        ":tls_flags",
        "//base:file_descriptor",
        "//base:status_macros",
        "//monitoring:log",
        "//scheduler:server",
        "//third_party:absl",
    ],
)

cc_library(
    name = "serve_command",
    srcs = ["serve_command.cc"],
    hdrs = ["serve_command.h"],
    deps = [
        ":command",
        ":scheduler_command",
        ":stop_signals",
        ":supervisor_flags",
        "//base:status_macros",
        "//monitoring:metrics_socket",
    ],
)

cc_library(
    name = "stop_signals",
    hdrs = ["stop_signals.h"],
    deps = ["//base:file_descriptor"],
)

cc_library(
    name = "store_flags",
    srcs = ["store_flags.cc"],
    hdrs = ["store_flags.h"],
    deps = [
        ":command",
        "//kvstore:store_options",
        "//third_party:absl",
    ],
)

cc_library(
    name = "supervised",
    srcs = ["supervised.cc"],
    hdrs = ["supervised.h"],
    deps = [
        ":command",
        ":log_flags",
        "//base:status_macros",
    ],
)

cc_library(
    name = "supervisor",
    srcs = ["supervisor.cc"],
    hdrs = ["supervisor.h"],
    deps = [
        ":backoff",
        ":child_process",
        ":command",
        ":stop_signals",
        ":supervised",
        ":timeouts",
        ":version",
        "//base:secret",
        "//base:status_macros",
        "//model",
        "//monitoring:log",
        "//monitoring:metrics",
        "//monitoring:process_metrics",
        "//third_party:absl",
    ],
)

cc_library(
    name = "supervisor_flags",
    srcs = ["supervisor_flags.cc"],
    hdrs = ["supervisor_flags.h"],
    deps = [
        ":command",
        ":flag_bounds",
        ":kvstore_command",
        ":log_flags",
        ":supervisor",
        ":worker_command",
        "//base:status_macros",
        "//base:system",
        "//kernels/cuda:loader",
        "//model",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "timeouts",
    srcs = ["timeouts.cc"],
    hdrs = ["timeouts.h"],
    deps = [
        ":command",
        ":flag_bounds",
        "//base:status_macros",
    ],
)

cc_library(
    name = "tls_flags",
    hdrs = ["tls_flags.h"],
    deps = [
        ":command",
        "//base:tls",
    ],
)

cc_library(
    name = "version",
    hdrs = ["version.h"],
)

cc_library(
    name = "worker_command",
    srcs = ["worker_command.cc"],
    hdrs = ["worker_command.h"],
    deps = [
        ":command",
        ":engine_flags",
        ":stop_signals",
        ":supervised",
        ":timeouts",
        ":tls_flags",
        ":worker_watch",
        "//base:status_macros",
        "//base:system",
        "//base:tls",
        "//kvstore:client",
        "//monitoring:log",
        "//monitoring:metrics_socket",
        "//worker:metrics",
        "//worker:scheduler_link",
    ],
)

cc_library(
    name = "worker_watch",
    srcs = ["worker_watch.cc"],
    hdrs = ["worker_watch.h"],
    deps = [
        ":pipe",
        ":stop_signals",
        ":supervised",
        ":timeouts",
        "//base:file_descriptor",
        "//base:status_macros",
        "//monitoring:log",
        "//third_party:absl",
        "//worker:scheduler_link",
    ],
)

cc_library(
    name = "console",
    hdrs = ["console.h"],
    deps = [
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "line_editor",
    srcs = ["line_editor.cc"],
    hdrs = ["line_editor.h"],
    deps = [
        ":console",
        "//base:status_macros",
        "//base:text_file",
        "//base:utf8_codec",
        "//third_party:absl",
        "//third_party:edit",
    ],
)
