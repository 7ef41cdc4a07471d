load("//base/build:cc.bzl", "cc_library")
load("//kernels/cpu:kernel.bzl", "vector_kernel")

package(default_visibility = ["//kernels/cpu:__pkg__"])

cc_library(
    name = "decode_attention",
    srcs = ["decode_attention.cc"],
    hdrs = ["decode_attention.h"],
    precompiled = False,
    deps = [
        ":mean_values",
        ":microbatch_attention",
        ":row_chooser",
        ":score_summaries",
        "//base:divide_up",
        "//kernels:attention",
        "//kernels:thread_team",
        "//kernels/cpu:line_vector",
        "//kernels/cpu:task_groups",
    ],
)

vector_kernel(
    name = "mean_values",
    deps = ["//kernels:attention"],
)

vector_kernel(
    name = "microbatch_attention",
    parts = [
        "float_rows-inl.h",
        "nibble_rows-inl.h",
        "row_list-inl.h",
        "slot_weights-inl.h",
    ],
    deps = [
        ":score_summaries",
        "//base:divide_up",
        "//kernels:attention",
    ],
)

vector_kernel(
    name = "row_chooser",
    deps = [
        ":score_summaries",
        "//kernels:row_cut",
        "//kernels/cpu:line_vector",
    ],
)

vector_kernel(
    name = "score_summaries",
    deps = [
        "//base:divide_up",
        "//kernels:attention",
        "//kernels:scored_channels",
        "//kernels/cpu:line_vector",
    ],
)
