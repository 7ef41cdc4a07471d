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
        "//scheduler/text:reply_builder",
        "//third_party:absl",
    ],
)

cc_library(
    name = "request",
    srcs = ["request.cc"],
    hdrs = ["request.h"],
    deps = [
        "//base:attention_mode",
        "//base:status_macros",
        "//base/text:file_kind",
        "//base/text:json_field",
        "//base/text:utf8",
        "//proto:generation",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

fuzz_target(
    name = "request",
    deps = [
        ":request",
        "//model",
        "//model/testing:tiny_model",
        "//scheduler/api:validation",
        "//scheduler/text:chat_encoder",
        "//scheduler/text:chat_parser",
    ],
)
