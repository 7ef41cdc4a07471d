load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "pool",
    srcs = [
        "pool.cc",
        "pool_output.cc",
    ],
    hdrs = ["pool.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base/text:json",
        "//base/text:progress_bar",
        "//bench:dataset",
        "//bench:prefill",
        "//bench:table",
        "//bench/baselines",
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
