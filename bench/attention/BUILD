load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "attention",
    srcs = [
        "attention.cc",
        "random_cache.cc",
        "random_cache.h",
    ],
    hdrs = ["attention.h"],
    deps = [
        "//base:mapping",
        "//base:status_macros",
        "//base:system",
        "//bench:progress_bar",
        "//bench:statistics",
        "//kernels:backend",
        "//kernels/cpu:cpu_backend",
        "//third_party:absl",
    ],
)

cc_library(
    name = "attention_output",
    srcs = ["attention_output.cc"],
    hdrs = ["attention_output.h"],
    deps = [
        ":attention",
        "//base/text:json",
        "//bench:table",
        "//third_party:absl",
    ],
)
