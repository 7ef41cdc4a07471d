load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "attention",
    srcs = ["attention.cc"],
    hdrs = ["attention.h"],
    deps = [
        "//kernels:attention",
        "//kernels:row_cut",
        "//kernels:scored_channels",
    ],
)

cc_library(
    name = "delta_rule",
    srcs = ["delta_rule.cc"],
    hdrs = ["delta_rule.h"],
    deps = ["//kernels:delta_net"],
)

cc_library(
    name = "reference_backend",
    srcs = ["reference_backend.cc"],
    hdrs = ["reference_backend.h"],
    deps = [
        ":attention",
        ":delta_rule",
        "//kernels:backend",
        "//kernels/host:host_backend",
        "//kernels/weights:weight_codes",
    ],
)
