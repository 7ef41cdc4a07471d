load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//worker/engine:__pkg__"])

cc_library(
    name = "embedding_table",
    srcs = ["embedding_table.cc"],
    hdrs = ["embedding_table.h"],
    deps = [
        "//base:status_macros",
        "//kernels:weight_codes",
        "//model",
        "//model:errors",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)

cc_library(
    name = "transformer",
    srcs = ["transformer.cc"],
    hdrs = ["transformer.h"],
    deps = [
        ":embedding_table",
        ":weight_loader",
        "//base:status_macros",
        "//kernels:backend",
        "//model",
        "//third_party:absl",
        "//worker:batch",
        "//worker/attention:paged_attention",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "weight_loader",
    srcs = ["weight_loader.cc"],
    hdrs = ["weight_loader.h"],
    deps = [
        "//base:prefix_hash",
        "//base:status_macros",
        "//kernels:backend",
        "//model",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)
