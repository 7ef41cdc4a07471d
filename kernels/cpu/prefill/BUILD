load("//kernels/cpu:kernel.bzl", "vector_kernel")

package(default_visibility = ["//kernels/cpu:__pkg__"])

vector_kernel(
    name = "attention",
    parts = [
        "byte_block-inl.h",
        "expand_block-inl.h",
        "tile-inl.h",
        "wide_block-inl.h",
    ],
    deps = [
        "//base:divide_up",
        "//kernels:attention",
    ],
)
