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
        ":delta_rule",
        ":elementwise",
        ":line_vector",
        ":task_groups",
        "//base:divide_up",
        "//base:log",
        "//base:mapping",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels/host:host_backend",
        "//kernels:quick_math",
        "//kernels:trial",
        "//kernels/cpu/decode:decode_attention",
        "//kernels/cpu/decode:score_summaries",
        "//kernels/cpu/matmul:gemm",
        "//kernels/cpu/matmul:gemv",
        "//kernels/cpu/prefill:attention",
        "//third_party:absl",
    ],
)

vector_kernel(
    name = "delta_rule",
    deps = [
        "//kernels:delta_net",
        "//kernels/kv:kv_block",
    ],
)

cc_library(
    name = "line_vector",
    hdrs = ["line_vector.h"],
    visibility = ["//kernels/cpu:__subpackages__"],
)

cc_library(
    name = "task_groups",
    hdrs = ["task_groups.h"],
    visibility = ["//kernels/cpu:__subpackages__"],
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

cc_test(
    name = "conformance_test",
    srcs = ["conformance_test.cc"],
    precompiled = False,
    deps = [
        ":cpu_backend",
        ":vector",
        "//kernels/conformance",
        "//kernels/cpu/decode:score_summaries",
        "//kernels/reference:attention",
        "//third_party:absl",
        "//third_party:highway",
    ],
)
