load("//base/build:cc.bzl", "cc_library")
load("//kernels/cpu:kernel.bzl", "vector_kernel")

package(default_visibility = ["//kernels/cpu:__pkg__"])

cc_library(
    name = "packed_matrix",
    srcs = ["packed_matrix.cc"],
    hdrs = ["packed_matrix.h"],
    precompiled = False,
    deps = [
        "//base:divide_up",
        "//base:tensor",
        "//kernels:backend",
        "//kernels/weights:weight_codes",
    ],
)

vector_kernel(
    name = "gemm",
    parts = ["panel-inl.h"],
    deps = [
        ":packed_matrix",
        ":rounded_input",
        "//kernels:backend",
    ],
)

vector_kernel(
    name = "gemv",
    parts = ["panel-inl.h"],
    deps = [
        ":packed_matrix",
        ":rounded_input",
        "//kernels:backend",
    ],
)

vector_kernel(
    name = "rounded_input",
    deps = [
        ":packed_matrix",
        "//base:check",
        "//base:divide_up",
        "//kernels:backend",
    ],
)
