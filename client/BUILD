load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//bench:__subpackages__",
    "//cli:__subpackages__",
])

cc_library(
    name = "admin_client",
    srcs = ["admin_client.cc"],
    hdrs = ["admin_client.h"],
    deps = [
        ":grpc_address",
        ":grpc_caller",
        "//base:status_macros",
        "//base/net:abstract_socket",
        "//base/net:admin_socket",
        "//base/net:bearer",
        "//base/net:grpc_channel",
        "//base/net:tls",
        "//proto:admin",
        "//proto:admin_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "client",
    srcs = ["client.cc"],
    hdrs = ["client.h"],
    deps = [
        ":grpc_address",
        ":grpc_caller",
        "//base:mutex",
        "//base:status_macros",
        "//base/net:bearer",
        "//base/net:grpc_channel",
        "//base/net:tls",
        "//proto:generation",
        "//proto:generation_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "grpc_address",
    srcs = ["grpc_address.cc"],
    hdrs = ["grpc_address.h"],
    deps = [
        "//base/net:tls",
        "//third_party:absl",
        "//third_party:curl",
    ],
)

cc_library(
    name = "grpc_caller",
    hdrs = ["grpc_caller.h"],
    deps = [
        "//base/net:grpc_status",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)
