load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//visibility:public"])

# For nvcc, which is handed files.
exports_files(
    [
        "divide_up.h",
        "float16.h",
    ],
    visibility = ["//kernels/cuda:__pkg__"],
)

cc_library(
    name = "attention_settings",
    hdrs = ["attention_settings.h"],
    deps = [
        "//base/text:choices",
        "//third_party:absl",
    ],
)

cc_library(
    name = "check",
    hdrs = ["check.h"],
)

cc_library(
    name = "enable_checks",
    testonly = True,
    srcs = ["enable_checks.cc"],
    deps = [":check"],
    alwayslink = True,
)

cc_library(
    name = "divide_up",
    hdrs = ["divide_up.h"],
)

cc_library(
    name = "file_descriptor",
    hdrs = ["file_descriptor.h"],
)

cc_library(
    name = "float16",
    hdrs = ["float16.h"],
)

cc_test(
    name = "float16_test",
    srcs = ["float16_test.cc"],
    deps = [
        ":float16",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "log",
    srcs = ["log.cc"],
    hdrs = ["log.h"],
    deps = [
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_test(
    name = "log_test",
    size = "small",
    srcs = ["log_test.cc"],
    deps = [
        ":log",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "mapping",
    srcs = ["mapping.cc"],
    hdrs = ["mapping.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "mutex",
    hdrs = ["mutex.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "prefix_hash",
    srcs = ["prefix_hash.cc"],
    hdrs = ["prefix_hash.h"],
    deps = [
        "//third_party:absl",
        "//third_party:crypto",
    ],
)

cc_library(
    name = "status_macros",
    hdrs = ["status_macros.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "system",
    srcs = ["system.cc"],
    hdrs = ["system.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "system_test",
    srcs = ["system_test.cc"],
    deps = [
        ":system",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "tensor",
    hdrs = ["tensor.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "test_files",
    testonly = True,
    hdrs = ["test_files.h"],
    deps = [
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "testing",
    testonly = True,
    hdrs = ["testing.h"],
    deps = [
        ":status_macros",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "version",
    hdrs = ["version.h"],
)
