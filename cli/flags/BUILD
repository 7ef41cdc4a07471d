load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//cli:__pkg__",
    "//cli/commands:__pkg__",
    "//cli/doctor:__pkg__",
])

cc_library(
    name = "command",
    srcs = ["command.cc"],
    hdrs = ["command.h"],
    deps = [
        "//base:log",
        "//base:system",
        "//cli/usage:arguments",
        "//cli/usage:command_spec",
        "//cli/usage:llama_cpp_flags",
        "//third_party:absl",
        "//third_party:cli11",
    ],
)

cc_library(
    name = "engine_flags",
    srcs = ["engine_flags.cc"],
    hdrs = ["engine_flags.h"],
    deps = [
        ":command",
        ":model_flags",
        "//base:status_macros",
        "//base/text:choices",
        "//kernels/kv:summary",
        "//model",
        "//third_party:absl",
        "//worker/cache:eviction",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "flag_bounds",
    hdrs = ["flag_bounds.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "generate_flags",
    srcs = ["generate_flags.cc"],
    hdrs = ["generate_flags.h"],
    deps = [
        ":command",
        ":local_server",
        ":process_flags",
        ":request_attention_flags",
        ":tls_flags",
        "//base:status_macros",
        "//base/text:utf8",
        "//client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "local_server",
    srcs = ["local_server.cc"],
    hdrs = ["local_server.h"],
    deps = [
        ":command",
        ":supervisor_flags",
        "//base:log",
        "//base:status_macros",
        "//base/net:secret",
        "//supervisor:pipe",
        "//third_party:absl",
    ],
)

cc_library(
    name = "log_flags",
    srcs = ["log_flags.cc"],
    hdrs = ["log_flags.h"],
    deps = [
        ":command",
        "//base:log",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "model_flags",
    srcs = ["model_flags.cc"],
    hdrs = ["model_flags.h"],
    deps = [
        ":command",
        ":model_source",
        "//base:status_macros",
        "//model",
        "//model:errors",
        "//model:rope_overrides",
        "//third_party:absl",
    ],
)

cc_library(
    name = "model_source",
    srcs = ["model_source.cc"],
    hdrs = ["model_source.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base/text:progress_bar",
        "//model:errors",
        "//model/hub:fetch",
        "//model/hub:inventory",
        "//model/hub:name",
        "//model/hub:settings",
        "//model/quantize:quantization",
        "//model/quantize:quantized_copy",
        "//third_party:absl",
    ],
)

cc_library(
    name = "process_flags",
    srcs = ["process_flags.cc"],
    hdrs = ["process_flags.h"],
    deps = [
        ":command",
        ":engine_flags",
        ":flag_bounds",
        ":log_flags",
        ":store_flags",
        ":tls_flags",
        "//base:status_macros",
        "//base/net:tls",
        "//supervisor:timeouts",
        "//third_party:absl",
    ],
)

cc_library(
    name = "request_attention_flags",
    srcs = ["request_attention_flags.cc"],
    hdrs = ["request_attention_flags.h"],
    deps = [
        ":command",
        "//base:attention_settings",
        "//base:status_macros",
        "//proto:decoding",
        "//third_party:absl",
    ],
)

cc_library(
    name = "store_flags",
    srcs = ["store_flags.cc"],
    hdrs = ["store_flags.h"],
    deps = [
        ":command",
        "//base:status_macros",
        "//kvstore/daemon:store_options",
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
        ":log_flags",
        ":model_flags",
        ":process_flags",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//kernels/cuda:loader",
        "//kvstore/daemon:store_options",
        "//model",
        "//supervisor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tls_flags",
    hdrs = ["tls_flags.h"],
    deps = [
        ":command",
        "//base/net:tls",
    ],
)
