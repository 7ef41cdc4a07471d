load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "baselines",
    srcs = [
        "pool_baselines.cc",
        "score_gap.cc",
    ],
    hdrs = [
        "pool_baselines.h",
        "score_gap.h",
    ],
    deps = [
        "//base:status_macros",
        "//worker/attention",
        "//worker/cache:block_loader",
        "//worker/cache:cache_options",
        "//worker/cache:eviction",
        "//worker/cache/tiers:disk_io",
        "//worker/engine:engine_options",
    ],
)

cc_test(
    name = "baselines_test",
    srcs = ["baselines_test.cc"],
    deps = [
        ":baselines",
        "//worker/engine:test_engine",
    ],
)
