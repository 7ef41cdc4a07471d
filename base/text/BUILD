load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//visibility:public"])

cc_library(
    name = "choices",
    hdrs = ["choices.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "field_error",
    hdrs = ["field_error.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "file_kind",
    srcs = ["file_kind.cc"],
    hdrs = ["file_kind.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "json",
    srcs = ["json.cc"],
    hdrs = ["json.h"],
    deps = [
        ":json_limits",
        ":utf8",
        "//third_party:absl",
        "//third_party:json",
    ],
)

cc_library(
    name = "json_field",
    srcs = ["json_field.cc"],
    hdrs = ["json_field.h"],
    deps = [
        ":field_error",
        ":json",
        ":utf8",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "json_limits",
    hdrs = ["json_limits.h"],
)

cc_test(
    name = "json_test",
    srcs = ["json_test.cc"],
    deps = [
        ":json",
        ":json_field",
        "//base:testing",
    ],
)

cc_library(
    name = "output_file",
    srcs = ["output_file.cc"],
    hdrs = ["output_file.h"],
    deps = [
        ":text_file",
        "//base:file_descriptor",
        "//base/net:secret",
        "//third_party:absl",
    ],
)

cc_test(
    name = "output_file_test",
    size = "small",
    srcs = ["output_file_test.cc"],
    deps = [
        ":output_file",
        "//base:test_files",
        "//base:testing",
    ],
)

cc_library(
    name = "progress_bar",
    srcs = ["progress_bar.cc"],
    hdrs = ["progress_bar.h"],
    deps = [
        "//base:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "text_file",
    srcs = ["text_file.cc"],
    hdrs = ["text_file.h"],
    deps = [
        ":file_kind",
        ":utf8",
        "//base:file_descriptor",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_test(
    name = "text_file_test",
    size = "small",
    srcs = ["text_file_test.cc"],
    deps = [
        ":text_file",
        "//base:file_descriptor",
        "//base:testing",
        "//third_party:absl",
    ],
)

cc_library(
    name = "utf8",
    srcs = ["utf8.cc"],
    hdrs = ["utf8.h"],
    deps = [
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_test(
    name = "utf8_test",
    size = "small",
    srcs = ["utf8_test.cc"],
    deps = [
        ":utf8",
        "//third_party:gtest",
    ],
)
