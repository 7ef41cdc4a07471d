load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:kernels_users"])

# For nvcc, which is handed files.
exports_files(
    [
        "kv_block.h",
        "kv_type.h",
        "sketch_layout.h",
    ],
    visibility = ["//kernels/cuda:__pkg__"],
)

cc_library(
    name = "kv_block",
    srcs = ["kv_block.cc"],
    hdrs = [
        "kv_block.h",
        "kv_type.h",
        "sketch_layout.h",
    ],
    deps = ["//base:float16"],
)

cc_library(
    name = "summary",
    alwayslink = True,
    srcs = [
        "summaries/cuboid_mean.cc",
        "summaries/mean.cc",
        "summaries/min_max.cc",
        "summaries/representative.cc",
        "summaries/sketch.cc",
        "summary.cc",
    ],
    hdrs = ["summary.h"],
    deps = [
        ":kv_block",
        "//base:float16",
        "//third_party:absl",
    ],
)

cc_test(
    name = "kv_block_test",
    srcs = ["kv_block_test.cc"],
    deps = [
        ":kv_block",
        ":summary",
        "//kernels/reference:attention",
        "//third_party:gtest",
    ],
)
