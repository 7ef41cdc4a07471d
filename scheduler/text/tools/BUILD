load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//scheduler/text:__subpackages__"])

cc_library(
    name = "call_stream",
    srcs = ["call_stream.cc"],
    hdrs = ["call_stream.h"],
    deps = [
        ":tool_format",
        "//base/net:secret",
        "//base/text:json",
        "//proto:generation",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tool",
    srcs = ["tool.cc"],
    hdrs = ["tool.h"],
    deps = [
        "//base/text:field_error",
        "//base/text:json",
        "//grammar/schema:validator",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tool_format",
    srcs = [
        "atem_format.cc",
        "call_reading.cc",
        "call_reading.h",
        "gemma_format.cc",
        "harmony_format.cc",
        "inkling_format.cc",
        "json_format.cc",
        "mistral_format.cc",
        "qwen_xml_format.cc",
        "tool_format.cc",
        "xml_calls.cc",
        "xml_calls.h",
    ],
    hdrs = ["tool_format.h"],
    deps = [
        ":tool",
        "//base:prefix_hash",
        "//base/text:json",
        "//grammar/schema:validator",
        "//scheduler:limits",
        "//scheduler/text:stop_matcher",
        "//third_party:absl",
    ],
)
