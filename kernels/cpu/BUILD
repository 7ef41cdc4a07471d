load("//base/build:cc.bzl", "cc_library", "cc_test")
load(":kernel.bzl", "vector_kernel")

# The sanitizers build this folder for another processor, so nothing here takes the
# precompiled headers.

cc_library(
    name = "cpu_backend",
    visibility = ["//:kernels_users"],
    srcs = ["cpu_backend.cc"],
    hdrs = ["cpu_backend.h"],
    precompiled = False,
    deps = [
        ":decode_attention",
        ":delta_rule",
        ":elementwise",
        ":line_vector",
        ":score_summaries",
        ":task_groups",
        "//base:divide_up",
        "//base:log",
        "//base:mapping",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:host_backend",
        "//kernels:quick_math",
        "//kernels:trial",
        "//kernels/cpu/matmul:gemm",
        "//kernels/cpu/matmul:gemv",
        "//kernels/cpu/prefill:attention",
        "//third_party:absl",
    ],
)

cc_library(
    name = "decode_attention",
    srcs = ["decode_attention.cc"],
    hdrs = ["decode_attention.h"],
    precompiled = False,
    deps = [
        ":line_vector",
        ":microbatch_attention",
        ":row_chooser",
        ":score_summaries",
        ":task_groups",
        "//base:divide_up",
        "//kernels:attention",
        "//kernels:thread_team",
    ],
)

vector_kernel(
    name = "delta_rule",
    deps = [
        "//kernels:delta_net",
        "//kernels:kv_block",
    ],
)

cc_library(
    name = "line_vector",
    hdrs = ["line_vector.h"],
)

cc_library(
    name = "task_groups",
    hdrs = ["task_groups.h"],
)

cc_library(
    name = "vector",
    hdrs = ["targets.h"],
    textual_hdrs = [
        "dot_product-inl.h",
        "vector-inl.h",
    ],
    visibility = ["//kernels/cpu:__subpackages__"],
    deps = [
        "//base:float16",
        "//kernels:quick_math",
        "//third_party:highway",
    ],
)

vector_kernel(
    name = "elementwise",
)

vector_kernel(
    name = "microbatch_attention",
    parts = ["row_list-inl.h"],
    deps = [
        "//base:divide_up",
        "//kernels:attention",
    ],
)

vector_kernel(
    name = "row_chooser",
    deps = [
        ":line_vector",
        ":score_summaries",
        "//kernels:row_cut",
    ],
)

vector_kernel(
    name = "score_summaries",
    deps = [
        ":line_vector",
        "//base:divide_up",
        "//kernels:attention",
    ],
)

cc_test(
    name = "conformance_test",
    srcs = ["conformance_test.cc"],
    precompiled = False,
    deps = [
        ":cpu_backend",
        ":score_summaries",
        ":vector",
        "//kernels/conformance",
        "//kernels/reference:attention",
        "//third_party:absl",
        "//third_party:highway",
    ],
)
