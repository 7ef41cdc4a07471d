load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//bench:__subpackages__",
    "//cli:__subpackages__",
    "//worker/attention:__pkg__",
    "//worker/engine:__pkg__",
    "//worker/layers:__pkg__",
])

cc_library(
    name = "batch",
    hdrs = ["batch.h"],
    deps = [
        ":step",
        "//worker/sequence",
    ],
)

cc_library(
    name = "metrics",
    srcs = ["metrics.cc"],
    hdrs = ["metrics.h"],
    deps = [
        "//base:mutex",
        "//monitoring:metrics",
        "//proto:worker",
    ],
)

cc_library(
    name = "scheduler_link",
    srcs = ["scheduler_link.cc"],
    hdrs = ["scheduler_link.h"],
    deps = [
        ":metrics",
        "//base:log",
        "//base:mutex",
        "//base:status_macros",
        "//base/net:abstract_socket",
        "//base/net:grpc_channel",
        "//base/net:grpc_status",
        "//base/net:tls",
        "//grammar:matcher",
        "//proto:worker",
        "//proto:worker_grpc",
        "//third_party:absl",
        "//third_party:grpc",
        "//worker/engine",
        "//worker/engine:plan_runner",
        "//worker/speculation:speculator",
    ],
)

cc_library(
    name = "step",
    hdrs = ["step.h"],
    deps = [
        "//base:prefix_hash",
        "//third_party:absl",
    ],
)

cc_library(
    name = "watchdog",
    srcs = ["watchdog.cc"],
    hdrs = ["watchdog.h"],
    deps = [
        ":scheduler_link",
        "//base:file_descriptor",
        "//base:log",
        "//base:status_macros",
        "//supervisor:heartbeat",
        "//supervisor:pipe",
        "//supervisor:stop_signals",
        "//supervisor:timeouts",
        "//third_party:absl",
    ],
)
