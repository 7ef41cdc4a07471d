load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//cli:__subpackages__",
    "//scheduler/admin:__pkg__",
    "//scheduler/anthropic:__pkg__",
    "//scheduler/api:__pkg__",
    "//scheduler/core:__pkg__",
    "//scheduler/grpc:__pkg__",
    "//scheduler/http:__pkg__",
    "//scheduler/json_api:__pkg__",
    "//scheduler/openai:__pkg__",
    "//scheduler/text:__subpackages__",
])

cc_library(
    name = "limits",
    hdrs = ["limits.h"],
    deps = ["//base/text:json_limits"],
)

cc_library(
    name = "listener",
    hdrs = ["listener.h"],
)

cc_library(
    name = "server",
    srcs = ["server.cc"],
    hdrs = ["server.h"],
    deps = [
        "//base:log",
        "//base:status_macros",
        "//base/net:admin_socket",
        "//base/net:bearer",
        "//base/net:tcp_host",
        "//base/net:tls",
        "//base/text:text_file",
        "//base/text:utf8",
        "//model",
        "//model:config",
        "//model:rope_overrides",
        "//scheduler/admin:service",
        "//scheduler/api",
        "//scheduler/api:default_sampling",
        "//scheduler/core:dispatch_options",
        "//scheduler/grpc:generation_service",
        "//scheduler/grpc:worker_service",
        "//scheduler/http:cors",
        "//scheduler/http:routes",
        "//third_party:absl",
    ],
)
