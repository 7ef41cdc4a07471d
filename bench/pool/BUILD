load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "pool",
    srcs = ["pool.cc"],
    hdrs = ["pool.h"],
    deps = [
        "//base:status_macros",
        "//bench/speed:stream_texts",
        "//bench:dataset",
        "//bench:prefill",
        "//bench:progress_bar",
        "//kvstore:cache_folder",
        "//kvstore:local_link",
        "//model",
        "//third_party:absl",
        "//worker:engine",
        "//worker:engine_options",
    ],
)

cc_library(
    name = "pool_output",
    srcs = ["pool_output.cc"],
    hdrs = ["pool_output.h"],
    deps = [
        ":pool",
        "//base:system",
        "//bench:json_text",
        "//bench:table",
        "//monitoring:log",
        "//third_party:absl",
    ],
)
