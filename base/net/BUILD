load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//visibility:public"])

cc_library(
    name = "abstract_socket",
    srcs = ["abstract_socket.cc"],
    hdrs = ["abstract_socket.h"],
    deps = [
        "//base:file_descriptor",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "admin_socket",
    srcs = ["admin_socket.cc"],
    hdrs = ["admin_socket.h"],
    deps = [
        ":secret",
        ":tcp_host",
        "//third_party:absl",
    ],
)

cc_test(
    name = "admin_socket_test",
    size = "small",
    srcs = ["admin_socket_test.cc"],
    deps = [
        ":admin_socket",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "bearer",
    hdrs = ["bearer.h"],
    deps = [
        ":secret",
        "//third_party:absl",
    ],
)

cc_library(
    name = "grpc_channel",
    srcs = ["grpc_channel.cc"],
    hdrs = ["grpc_channel.h"],
    deps = [
        ":local_channel",
        ":tls",
        "//base:status_macros",
        "//third_party:absl",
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
    name = "local_channel",
    hdrs = ["local_channel.h"],
    deps = ["//third_party:grpc"],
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
    name = "tcp_host",
    srcs = ["tcp_host.cc"],
    hdrs = ["tcp_host.h"],
    deps = [
        "//base:file_descriptor",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tls",
    srcs = ["tls.cc"],
    hdrs = ["tls.h"],
    deps = [
        "//base:status_macros",
        "//base/text:text_file",
        "//third_party:absl",
        "//third_party:crypto",
    ],
)
