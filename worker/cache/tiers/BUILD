load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = [
    "//bench/baselines:__pkg__",
    "//worker/cache:__pkg__",
    "//worker/engine:__pkg__",
])

fuzz_target(
    name = "cache_files",
    deps = [
        "//base:log",
        "//worker/cache:test_cache",
    ],
)

cc_test(
    name = "disk_cache_test",
    srcs = ["disk_cache_test.cc"],
    deps = [
        "//kvstore/format:disk_format",
        "//worker/cache:test_cache",
    ],
)

cc_library(
    name = "disk_io",
    srcs = [
        "ring_io.cc",
        "threaded_io.cc",
    ],
    hdrs = ["disk_io.h"],
    deps = [
        "//base:log",
        "//base:mutex",
        "//third_party:absl",
        "//third_party:uring",
    ],
)

cc_test(
    name = "disk_io_test",
    size = "small",
    srcs = ["disk_io_test.cc"],
    deps = [
        ":disk_io",
        "//base:file_descriptor",
        "//base:test_files",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "disk_tier",
    srcs = ["disk_tier.cc"],
    hdrs = ["disk_tier.h"],
    deps = [
        ":disk_io",
        ":tier",
        "//base:log",
        "//base:status_macros",
        "//kvstore/client:store_link",
        "//kvstore/format:disk_format",
        "//third_party:absl",
    ],
)

cc_library(
    name = "host_tier",
    srcs = ["host_tier.cc"],
    hdrs = ["host_tier.h"],
    deps = [
        ":pinned_slots",
        ":tier",
        "//kernels/gpu:device_kv",
        "//worker/cache:block_pool",
    ],
)

cc_library(
    name = "tier",
    hdrs = ["tier.h"],
    deps = ["//kvstore/format:stripe"],
)

cc_library(
    name = "pinned_slots",
    srcs = ["pinned_slots.cc"],
    hdrs = ["pinned_slots.h"],
    deps = [
        "//base:divide_up",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//kernels/gpu:device_kv",
        "//third_party:absl",
        "//worker/cache:slot_pool",
    ],
)

cc_library(
    name = "tier_stack",
    srcs = ["tier_stack.cc"],
    hdrs = ["tier_stack.h"],
    deps = [
        ":disk_tier",
        ":host_tier",
        "//base:log",
        "//base:mapping",
        "//base:status_macros",
        "//kernels/gpu:gpu_driver",
        "//kvstore/client:store_link",
        "//third_party:absl",
        "//worker/cache:block_pool",
        "//worker/cache:cache_options",
    ],
)

cc_library(
    name = "unruly_io",
    hdrs = ["unruly_io.h"],
    testonly = True,
    deps = [
        ":disk_io",
        "//worker/cache:cache_options",
    ],
)
