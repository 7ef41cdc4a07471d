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
    name = "abstract_socket",
    srcs = ["abstract_socket.cc"],
    hdrs = ["abstract_socket.h"],
    deps = [
        ":file_descriptor",
        ":status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "file_descriptor",
    hdrs = ["file_descriptor.h"],
)

cc_library(
    name = "float16",
    hdrs = ["float16.h"],
)

cc_library(
    name = "grpc_channel",
    srcs = ["grpc_channel.cc"],
    hdrs = ["grpc_channel.h"],
    deps = [
        ":local_channel",
        ":status_macros",
        ":tls",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "grpc_status",
    hdrs = ["grpc_status.h"],
    deps = [
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "secret",
    srcs = ["secret.cc"],
    hdrs = ["secret.h"],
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
    name = "tensor",
    hdrs = ["tensor.h"],
    deps = ["//third_party:absl"],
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
    name = "text_file",
    srcs = ["text_file.cc"],
    hdrs = ["text_file.h"],
    deps = [
        ":file_descriptor",
        ":file_kind",
        ":status_macros",
        ":utf8_codec",
        "//third_party:absl",
    ],
)

cc_test(
    name = "text_file_test",
    size = "small",
    srcs = ["text_file_test.cc"],
    deps = [
        ":file_descriptor",
        ":testing",
        ":text_file",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tls",
    srcs = ["tls.cc"],
    hdrs = ["tls.h"],
    deps = [
        ":status_macros",
        ":text_file",
        "//third_party:absl",
        "//third_party:crypto",
    ],
)

cc_library(
    name = "utf8_codec",
    hdrs = ["utf8_codec.h"],
    deps = [
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_library(
    name = "mapping",
    srcs = ["mapping.cc"],
    hdrs = ["mapping.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "local_channel",
    hdrs = ["local_channel.h"],
    deps = ["//third_party:grpc"],
)

cc_library(
    name = "system",
    srcs = ["system.cc"],
    hdrs = ["system.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "float16_test",
    srcs = ["float16_test.cc"],
    deps = [
        ":float16",
        "//base:testing",
    ],
)

cc_test(
    name = "system_test",
    srcs = ["system_test.cc"],
    deps = [
        ":system",
        "//base:testing",
    ],
)

cc_library(
    name = "divide_up",
    hdrs = ["divide_up.h"],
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
    name = "test_files",
    testonly = True,
    hdrs = ["test_files.h"],
    deps = [
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "file_kind",
    srcs = ["file_kind.cc"],
    hdrs = ["file_kind.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "json_repair",
    srcs = ["json_repair.cc"],
    hdrs = ["json_repair.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "json_repair_test",
    size = "small",
    srcs = ["json_repair_test.cc"],
    deps = [
        ":json_repair",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "output_file",
    srcs = ["output_file.cc"],
    hdrs = ["output_file.h"],
    deps = [
        ":file_descriptor",
        ":secret",
        ":text_file",
        "//third_party:absl",
    ],
)

cc_test(
    name = "output_file_test",
    size = "small",
    srcs = ["output_file_test.cc"],
    deps = [
        ":output_file",
        ":test_files",
        ":testing",
    ],
)
