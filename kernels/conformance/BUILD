load("//base/build:cc.bzl", "cc_library")

# The back ends' own conformance_test targets run these.
cc_library(
    name = "conformance",
    testonly = True,
    srcs = [
        "arithmetic_test.cc",
        "attention_test.cc",
        "families_test.cc",
        "k6v4_test.cc",
        "progressive_prefill_test.cc",
        "relative_bias_test.cc",
        "unread_test.cc",
    ],
    hdrs = [
        "attention_cases.h",
        "conformance.h",
    ],
    visibility = ["//kernels:__subpackages__"],
    alwayslink = True,
    deps = [
        "//base:testing",
        "//kernels:trial",
        "//kernels/weights:weight_codes",
        "//kernels/reference:reference_backend",
    ],
)
