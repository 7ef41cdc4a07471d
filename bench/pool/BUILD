load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "pool",
    srcs = ["pool.cc"],
    hdrs = ["pool.h"],
    deps = [
        "//base:status_macros",
        "//base:system",
        "//bench:dataset",
        "//bench:prefill",
        "//bench:progress_bar",
        "//bench/speed:stream_texts",
        "//kvstore/client:local_link",
        "//kvstore/daemon:cache_folder",
        "//model",
        "//third_party:absl",
        "//worker/cache:eviction",
        "//worker/engine",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "pool_output",
    srcs = ["pool_output.cc"],
    hdrs = ["pool_output.h"],
    deps = [
        ":pool",
        "//base:log",
        "//base:system",
        "//base/text:json",
        "//bench:table",
        "//third_party:absl",
    ],
)
