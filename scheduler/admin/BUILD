load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//scheduler:__pkg__"])

cc_library(
    name = "service",
    srcs = ["service.cc"],
    hdrs = ["service.h"],
    deps = [
        "//base:status_macros",
        "//base/net:abstract_socket",
        "//base/net:bearer",
        "//base/net:grpc_status",
        "//base/text:utf8",
        "//proto:admin_grpc",
        "//scheduler:listener",
        "//scheduler/core:scheduler",
        "//scheduler/grpc:listening",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)
