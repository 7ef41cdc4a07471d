load("//base/build:cc.bzl", "cc_library")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = [
    "//cli:__subpackages__",
    "//scheduler/http:__pkg__",
])

cc_library(
    name = "reply",
    srcs = ["reply.cc"],
    hdrs = ["reply.h"],
    deps = [
        ":request",
        "//base/text:field_error",
        "//base/text:json",
        "//base/text:utf8",
        "//proto:generation",
        "//scheduler/json_api:reply_writer",
        "//scheduler/text:reply_builder",
        "//third_party:absl",
    ],
)

cc_library(
    name = "request",
    srcs = ["request.cc"],
    hdrs = ["request.h"],
    deps = [
        "//proto:generation",
        "//scheduler:limits",
        "//scheduler/json_api:body",
        "//scheduler/json_api:constraints",
        "//scheduler/json_api:fields",
        "//third_party:absl",
    ],
)

cc_library(
    name = "responses_reply",
    srcs = ["responses_reply.cc"],
    hdrs = ["responses_reply.h"],
    deps = [
        ":reply",
        ":responses_request",
        "//scheduler/json_api:block_writer",
        "//scheduler/json_api:reply_writer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "responses_request",
    srcs = ["responses_request.cc"],
    hdrs = ["responses_request.h"],
    deps = [
        ":responses_tools",
        "//base/text:json",
        "//base/text:utf8",
        "//proto:generation",
        "//scheduler:limits",
        "//scheduler/json_api:block_writer",
        "//scheduler/json_api:body",
        "//scheduler/json_api:constraints",
        "//scheduler/json_api:fields",
        "//third_party:absl",
    ],
)

cc_library(
    name = "responses_tools",
    srcs = ["responses_tools.cc"],
    hdrs = ["responses_tools.h"],
    deps = [
        "//base/text:json",
        "//base/text:utf8",
        "//scheduler:limits",
        "//scheduler/json_api:fields",
        "//third_party:absl",
    ],
)

fuzz_target(
    name = "request",
    deps = [
        ":request",
        ":responses_request",
        "//grammar/schema:rewrite",
        "//grammar/schema:validator",
        "//model",
        "//model/testing:tiny_model",
        "//scheduler/anthropic:request",
        "//scheduler/api:validation",
        "//scheduler/text:chat_encoder",
        "//scheduler/text:chat_parser",
    ],
)
