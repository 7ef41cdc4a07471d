load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

# Targets are private unless they name who may use them.

cc_library(
    name = "admin_client",
    srcs = ["admin_client.cc"],
    hdrs = ["admin_client.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":admin_socket",
        ":bearer",
        ":grpc_caller",
        "//base:abstract_socket",
        "//base:grpc_channel",
        "//base:status_macros",
        "//base:tls",
        "//proto:admin",
        "//proto:admin_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "admin_service",
    srcs = ["admin_service.cc"],
    hdrs = ["admin_service.h"],
    deps = [
        ":bearer",
        ":grpc_listening",
        ":listener",
        ":scheduler",
        ":utf8",
        "//base:abstract_socket",
        "//base:grpc_status",
        "//base:status_macros",
        "//proto:admin_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "admin_socket",
    srcs = ["admin_socket.cc"],
    hdrs = ["admin_socket.h"],
    deps = [
        ":tcp_host",
        "//base:secret",
        "//third_party:absl",
    ],
)

cc_test(
    name = "admin_socket_test",
    size = "small",
    srcs = ["admin_socket_test.cc"],
    deps = [
        ":admin_socket",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "api",
    srcs = ["api.cc"],
    hdrs = ["api.h"],
    deps = [
        ":bearer",
        ":chat_encoder",
        ":field_error",
        ":limits",
        ":scheduler",
        ":utf8",
        ":validation",
        "//base:secret",
        "//base:status_macros",
        "//model:tokenizer",
        "//monitoring:log",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_library(
    name = "attention_mode",
    hdrs = ["attention_mode.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        "//proto:decoding",
        "//third_party:absl",
    ],
)

cc_library(
    name = "batcher",
    srcs = ["batcher.cc"],
    hdrs = ["batcher.h"],
    deps = [
        ":admission",
        "//base:prefix_hash",
        "//base:status_macros",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "batcher_test",
    size = "small",
    srcs = ["batcher_test.cc"],
    deps = [
        ":batcher",
        ":fake_worker",
        "//base:testing",
        "//third_party:absl",
    ],
)

cc_library(
    name = "bearer",
    hdrs = ["bearer.h"],
    deps = [
        "//base:secret",
        "//third_party:absl",
    ],
)

cc_library(
    name = "cache_commands",
    srcs = ["cache_commands.cc"],
    hdrs = ["cache_commands.h"],
    deps = [
        ":limits",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_encoder",
    srcs = ["chat_encoder.cc"],
    hdrs = ["chat_encoder.h"],
    deps = [
        ":chat_parser",
        ":field_error",
        ":limits",
        ":tool_calls",
        ":utf8",
        "//base:status_macros",
        "//model:chat_template",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_parser",
    srcs = ["chat_parser.cc"],
    hdrs = ["chat_parser.h"],
    deps = [
        ":stop_matcher",
        ":tool_calls",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_test(
    name = "chat_parser_test",
    size = "small",
    srcs = ["chat_parser_test.cc"],
    deps = [
        ":chat_parser",
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "client",
    srcs = ["client.cc"],
    hdrs = ["client.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":bearer",
        ":grpc_caller",
        "//base:grpc_channel",
        "//base:status_macros",
        "//base:tls",
        "//proto:generation",
        "//proto:generation_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "crash_record",
    hdrs = ["crash_record.h"],
)

cc_library(
    name = "dispatch_options",
    hdrs = ["dispatch_options.h"],
)

cc_library(
    name = "dispatcher",
    srcs = ["dispatcher.cc"],
    hdrs = ["dispatcher.h"],
    deps = [
        ":batcher",
        ":crash_record",
        ":dispatch_options",
        ":limits",
        ":router",
        "//base:status_macros",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "dispatcher_test",
    size = "small",
    srcs = ["dispatcher_test.cc"],
    deps = [
        ":dispatcher",
        ":fake_worker",
        "//base:testing",
    ],
)

cc_library(
    name = "fake_worker",
    testonly = True,
    hdrs = ["fake_worker.h"],
    deps = [
        ":batcher",
        "//base:prefix_hash",
        "//proto:worker",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "field_error",
    hdrs = ["field_error.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "grpc_api",
    srcs = ["grpc_api.cc"],
    hdrs = ["grpc_api.h"],
    deps = [
        ":api",
        ":byte_budget",
        ":grpc_listening",
        ":limits",
        ":listener",
        ":thread_pool",
        "//base:grpc_status",
        "//base:status_macros",
        "//base:tls",
        "//proto:generation_grpc",
        "//third_party:absl",
        "//third_party:grpc",
        "//third_party:grpc_reflection",
    ],
)

cc_library(
    name = "grpc_caller",
    hdrs = ["grpc_caller.h"],
    deps = [
        "//base:grpc_status",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "grpc_listening",
    hdrs = ["grpc_listening.h"],
    deps = [
        ":limits",
        "//base:status_macros",
        "//base:tls",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "http_api",
    srcs = ["http_api.cc"],
    hdrs = ["http_api.h"],
    deps = [
        ":api",
        ":http_server",
        ":openai_reply",
        ":utf8",
        "//base:status_macros",
        "//monitoring:metrics",
        "//monitoring:metrics_socket",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "http_server",
    srcs = ["http_server.cc"],
    hdrs = ["http_server.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":byte_budget",
        ":limits",
        ":listener",
        ":thread_pool",
        "//base:status_macros",
        "//base:tls",
        "//third_party:absl",
        "//third_party:boost",
        "//third_party:ssl",
    ],
)

cc_library(
    name = "json",
    srcs = ["json.cc"],
    hdrs = ["json.h"],
    deps = [
        ":limits",
        ":utf8",
        "//base:file_kind",
        "//base:json_repair",
        "//base:utf8_codec",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "json_fields",
    srcs = ["json_fields.cc"],
    hdrs = ["json_fields.h"],
    deps = [
        ":field_error",
        ":json",
        ":utf8",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "limits",
    hdrs = ["limits.h"],
)

cc_library(
    name = "listener",
    hdrs = ["listener.h"],
)

cc_library(
    name = "ongoing_request",
    srcs = ["ongoing_request.cc"],
    hdrs = ["ongoing_request.h"],
    deps = [
        ":batcher",
        ":limits",
        ":reply_builder",
        ":scheduler_metrics",
        "//base:status_macros",
        "//monitoring:log",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_library(
    name = "openai_reply",
    srcs = ["openai_reply.cc"],
    hdrs = ["openai_reply.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":field_error",
        ":json",
        ":openai_request",
        ":reply_builder",
        ":utf8",
        "//proto:generation",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "openai_request",
    srcs = ["openai_request.cc"],
    hdrs = ["openai_request.h"],
    deps = [
        ":attention_mode",
        ":json_fields",
        ":limits",
        ":utf8",
        "//base:status_macros",
        "//proto:generation",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "reply_builder",
    srcs = ["reply_builder.cc"],
    hdrs = ["reply_builder.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":chat_parser",
        ":stop_matcher",
        ":utf8",
        "//model:tokenizer",
        "//proto:generation",
        "//proto:worker",
    ],
)

fuzz_target(
    name = "request",
    deps = [
        ":chat_encoder",
        ":chat_parser",
        ":openai_request",
        ":validation",
        "//model",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "router",
    srcs = ["router.cc"],
    hdrs = ["router.h"],
    deps = [
        "//base:prefix_hash",
        "//third_party:absl",
    ],
)

cc_test(
    name = "router_test",
    size = "small",
    srcs = ["router_test.cc"],
    deps = [
        ":router",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "scheduler",
    srcs = [
        "scheduler.cc",
        "scheduler_views.cc",
    ],
    hdrs = ["scheduler.h"],
    deps = [
        ":cache_commands",
        ":dispatcher",
        ":ongoing_request",
        ":utf8",
        "//base:status_macros",
        "//model:tokenizer",
        "//monitoring:log",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_library(
    name = "scheduler_metrics",
    srcs = ["scheduler_metrics.cc"],
    hdrs = ["scheduler_metrics.h"],
    deps = [
        "//base:prefix_hash",
        "//monitoring:metrics",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_test(
    name = "scheduler_test",
    size = "small",
    srcs = ["scheduler_test.cc"],
    tags = ["tsan"],
    deps = [
        ":fake_worker",
        ":limits",
        ":scheduler",
        "//base:testing",
    ],
)

cc_library(
    name = "server",
    srcs = ["server.cc"],
    hdrs = ["server.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        ":admin_service",
        ":admin_socket",
        ":api",
        ":bearer",
        ":dispatch_options",
        ":grpc_api",
        ":http_api",
        ":tcp_host",
        ":utf8",
        ":worker_service",
        "//base:status_macros",
        "//base:text_file",
        "//base:tls",
        "//model",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "stop_matcher",
    srcs = ["stop_matcher.cc"],
    hdrs = ["stop_matcher.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "stop_matcher_test",
    size = "small",
    srcs = ["stop_matcher_test.cc"],
    deps = [
        ":stop_matcher",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "tcp_host",
    srcs = ["tcp_host.cc"],
    hdrs = ["tcp_host.h"],
    visibility = ["//:scheduler_users"],
    deps = [
        "//base:file_descriptor",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "thread_pool",
    srcs = ["thread_pool.cc"],
    hdrs = ["thread_pool.h"],
)

cc_library(
    name = "tool_calls",
    srcs = ["tool_calls.cc"],
    hdrs = ["tool_calls.h"],
    deps = [
        ":field_error",
        ":json",
        "//base:secret",
        "//proto:generation",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "utf8",
    srcs = ["utf8.cc"],
    hdrs = ["utf8.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "utf8_test",
    size = "small",
    srcs = ["utf8_test.cc"],
    deps = [
        ":utf8",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "validation",
    srcs = ["validation.cc"],
    hdrs = ["validation.h"],
    deps = [
        ":field_error",
        ":limits",
        "//base:status_macros",
        "//proto:generation",
        "//third_party:absl",
    ],
)

cc_library(
    name = "worker_service",
    srcs = ["worker_service.cc"],
    hdrs = ["worker_service.h"],
    deps = [
        ":grpc_listening",
        ":limits",
        ":listener",
        ":scheduler",
        ":utf8",
        "//base:grpc_channel",
        "//base:grpc_status",
        "//base:secret",
        "//base:status_macros",
        "//base:tls",
        "//monitoring:log",
        "//proto:worker_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "admission",
    srcs = ["admission.cc"],
    hdrs = ["admission.h"],
    deps = [
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "admission_test",
    srcs = ["admission_test.cc"],
    deps = [
        ":admission",
        "//base:testing",
    ],
)

cc_test(
    name = "http_server_test",
    srcs = ["http_server_test.cc"],
    tags = ["tsan"],
    deps = [
        ":http_server",
        ":limits",
        "//base:file_descriptor",
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "byte_budget",
    hdrs = ["byte_budget.h"],
    deps = [
        ":limits",
        "//third_party:absl",
    ],
)
