load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "bandwidth",
    srcs = ["bandwidth.cc"],
    hdrs = ["bandwidth.h"],
    deps = [
        "//base:mapping",
        "//base:status_macros",
        "//bench:stopwatch",
        "//kernels:thread_team",
        "//third_party:absl",
    ],
)

cc_library(
    name = "speed",
    srcs = [
        "speed.cc",
        "speed_output.cc",
    ],
    hdrs = ["speed.h"],
    deps = [
        ":bandwidth",
        ":stream_texts",
        "//base:log",
        "//base:status_macros",
        "//base/text:json",
        "//base/text:progress_bar",
        "//bench:dataset",
        "//bench:prefill",
        "//bench:setting",
        "//bench:statistics",
        "//bench:stopwatch",
        "//bench:table",
        "//kvstore/client:local_link",
        "//bench/baselines",
        "//model",
        "//third_party:absl",
        "//worker/engine",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "stream_texts",
    srcs = ["stream_texts.cc"],
    hdrs = ["stream_texts.h"],
    deps = [
        "//base:status_macros",
        "//bench:dataset",
        "//model:tokenizer",
        "//third_party:absl",
    ],
)

cc_test(
    name = "stream_texts_test",
    size = "small",
    srcs = ["stream_texts_test.cc"],
    deps = [
        ":stream_texts",
        "//base:testing",
        "//bench:test_tokenizer",
    ],
)
