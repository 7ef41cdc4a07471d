load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "attention",
    srcs = [
        "attention.cc",
        "attention_output.cc",
        "random_cache.cc",
        "random_cache.h",
    ],
    hdrs = ["attention.h"],
    deps = [
        "//base:mapping",
        "//base:status_macros",
        "//base:system",
        "//base/text:json",
        "//base/text:progress_bar",
        "//bench:statistics",
        "//bench:table",
        "//kernels:backend",
        "//kernels:read_rule",
        "//kernels/cpu:cpu_backend",
        "//third_party:absl",
        "//worker/engine:engine_options",
    ],
)
