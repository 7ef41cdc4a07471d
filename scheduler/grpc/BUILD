load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//scheduler:__pkg__",
    "//scheduler/admin:__pkg__",
])

cc_library(
    name = "generation_service",
    srcs = ["generation_service.cc"],
    hdrs = ["generation_service.h"],
    deps = [
        ":listening",
        "//base:mutex",
        "//base:status_macros",
        "//base/net:grpc_status",
        "//base/net:tls",
        "//proto:generation_grpc",
        "//scheduler:limits",
        "//scheduler:listener",
        "//scheduler/api",
        "//scheduler/api:byte_budget",
        "//third_party:absl",
        "//third_party:boost",
        "//third_party:grpc",
        "//third_party:grpc_reflection",
    ],
)

cc_library(
    name = "listening",
    hdrs = ["listening.h"],
    deps = [
        "//base:status_macros",
        "//base/net:tls",
        "//scheduler:limits",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "worker_service",
    srcs = ["worker_service.cc"],
    hdrs = ["worker_service.h"],
    deps = [
        ":listening",
        "//base:log",
        "//base:mutex",
        "//base:status_macros",
        "//base/net:grpc_channel",
        "//base/net:grpc_status",
        "//base/net:secret",
        "//base/net:tls",
        "//base/text:utf8",
        "//proto:worker_grpc",
        "//scheduler:limits",
        "//scheduler:listener",
        "//scheduler/core:scheduler",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)
