load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//worker:__subpackages__",
])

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
    name = "child_process",
    srcs = ["child_process.cc"],
    hdrs = ["child_process.h"],
    deps = [
        ":pipe",
        "//base:file_descriptor",
        "//base:status_macros",
        "//base:system",
        "//third_party:absl",
    ],
)

cc_library(
    name = "heartbeat",
    srcs = ["heartbeat.cc"],
    hdrs = ["heartbeat.h"],
    deps = ["//base:mutex"],
)

cc_library(
    name = "pipe",
    hdrs = ["pipe.h"],
    deps = [
        "//base:file_descriptor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "stop_signals",
    hdrs = ["stop_signals.h"],
    deps = ["//base:file_descriptor"],
)

cc_library(
    name = "supervisor",
    srcs = ["supervisor.cc"],
    hdrs = ["supervisor.h"],
    deps = [
        ":backoff",
        ":child_process",
        ":heartbeat",
        ":stop_signals",
        ":timeouts",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base:version",
        "//base/net:secret",
        "//model",
        "//monitoring:metrics",
        "//monitoring:process_metrics",
        "//third_party:absl",
    ],
)

cc_library(
    name = "timeouts",
    hdrs = ["timeouts.h"],
)
