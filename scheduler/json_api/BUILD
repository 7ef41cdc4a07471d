load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//scheduler/anthropic:__pkg__",
    "//scheduler/http:__pkg__",
    "//scheduler/openai:__pkg__",
])

cc_library(
    name = "block_writer",
    srcs = ["block_writer.cc"],
    hdrs = ["block_writer.h"],
    deps = [
        ":reply_writer",
        "//base/text:json",
    ],
)

cc_library(
    name = "body",
    srcs = ["body.cc"],
    hdrs = ["body.h"],
    deps = [
        "//base:status_macros",
        "//base/text:file_kind",
        "//base/text:json_field",
        "//base/text:utf8",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "constraints",
    srcs = ["constraints.cc"],
    hdrs = ["constraints.h"],
    deps = [
        ":fields",
        "//base/text:json_field",
        "//proto:generation",
    ],
)

cc_library(
    name = "fields",
    srcs = ["fields.cc"],
    hdrs = ["fields.h"],
    deps = [
        "//base:attention_settings",
        "//base/text:json_field",
        "//base/text:utf8",
        "//proto:generation",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "reply_writer",
    srcs = ["reply_writer.cc"],
    hdrs = ["reply_writer.h"],
    deps = [
        "//base/text:json",
        "//proto:generation",
        "//third_party:absl",
    ],
)
