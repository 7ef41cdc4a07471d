load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "attention",
    srcs = ["attention.cc"],
    hdrs = ["attention.h"],
    deps = [
        "//kernels:attention",
        "//kernels:row_cut",
    ],
)

cc_library(
    name = "reference_backend",
    srcs = ["reference_backend.cc"],
    hdrs = ["reference_backend.h"],
    deps = [
        ":attention",
        "//kernels:backend",
        "//kernels:host_backend",
        "//kernels:weight_codes",
    ],
)
