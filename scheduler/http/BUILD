load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//scheduler:__pkg__",
    "//scheduler/page:__pkg__",
])

cc_library(
    name = "cors",
    srcs = ["cors.cc"],
    hdrs = ["cors.h"],
    deps = [
        ":server",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "generation",
    srcs = ["generation.cc"],
    hdrs = ["generation.h"],
    deps = [
        ":parts",
        "//base:status_macros",
        "//scheduler/api",
        "//scheduler/json_api:reply_writer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "parts",
    srcs = ["parts.cc"],
    hdrs = ["parts.h"],
    deps = [
        ":server",
        "//scheduler/json_api:reply_writer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "props",
    srcs = ["props.cc"],
    hdrs = ["props.h"],
    deps = [
        "//base:version",
        "//base/text:json",
        "//scheduler/api",
        "//third_party:absl",
    ],
)

cc_library(
    name = "routes",
    srcs = ["routes.cc"],
    hdrs = ["routes.h"],
    deps = [
        ":generation",
        ":parts",
        ":props",
        ":server",
        "//base:status_macros",
        "//base/text:json",
        "//base/text:utf8",
        "//monitoring:metrics",
        "//monitoring:metrics_socket",
        "//scheduler/anthropic:reply",
        "//scheduler/anthropic:request",
        "//scheduler/api",
        "//scheduler/openai:reply",
        "//scheduler/openai:responses_reply",
        "//scheduler/page",
        "//third_party:absl",
    ],
)

cc_library(
    name = "server",
    srcs = ["server.cc"],
    hdrs = ["server.h"],
    deps = [
        "//base:status_macros",
        "//base/net:tls",
        "//scheduler:limits",
        "//scheduler:listener",
        "//scheduler/api:byte_budget",
        "//third_party:absl",
        "//third_party:boost",
        "//third_party:ssl",
    ],
)

cc_test(
    name = "server_test",
    srcs = ["server_test.cc"],
    tags = ["tsan"],
    deps = [
        ":server",
        "//base:file_descriptor",
        "//scheduler:limits",
        "//third_party:absl",
        "//third_party:gtest",
    ],
)
