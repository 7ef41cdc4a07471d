load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "latency",
    srcs = ["latency.cc"],
    hdrs = ["latency.h"],
    deps = [
        "//bench:statistics",
        "//third_party:absl",
    ],
)

cc_library(
    name = "load",
    srcs = [
        "load.cc",
        "load_output.cc",
    ],
    hdrs = ["load.h"],
    deps = [
        ":latency",
        ":rate_search",
        ":replay",
        ":trace",
        ":workload",
        "//base:divide_up",
        "//base:log",
        "//base:status_macros",
        "//base/text:json",
        "//base/text:progress_bar",
        "//bench:dataset",
        "//bench:table",
        "//client",
        "//third_party:absl",
    ],
)

cc_test(
    name = "load_test",
    size = "small",
    srcs = ["load_test.cc"],
    deps = [
        ":load",
        "//base:testing",
        "//third_party:absl",
    ],
)

cc_test(
    name = "policies_test",
    size = "small",
    srcs = ["policies_test.cc"],
    deps = [
        ":latency",
        ":rate_search",
        ":trace",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "rate_search",
    srcs = ["rate_search.cc"],
    hdrs = ["rate_search.h"],
)

cc_library(
    name = "replay",
    srcs = ["replay.cc"],
    hdrs = ["replay.h"],
    deps = [
        ":latency",
        "//client",
        "//third_party:absl",
    ],
)

cc_library(
    name = "trace",
    srcs = ["trace.cc"],
    hdrs = ["trace.h"],
)

cc_library(
    name = "workload",
    srcs = ["workload.cc"],
    hdrs = ["workload.h"],
    deps = [
        "//base:status_macros",
        "//base/text:utf8",
        "//bench:dataset",
        "//client",
        "//third_party:absl",
    ],
)
