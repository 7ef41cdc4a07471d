load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//scheduler/api:__pkg__",
    "//scheduler/core:__pkg__",
    "//scheduler/openai:__pkg__",
    "//scheduler/text/tools:__pkg__",
])

cc_library(
    name = "attention_spans",
    srcs = ["attention_spans.cc"],
    hdrs = ["attention_spans.h"],
    deps = [
        "//base:prefix_hash",
        "//base/text:utf8",
        "//model:tokenizer",
        "//proto:generation",
        "//proto:worker",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_encoder",
    srcs = ["chat_encoder.cc"],
    hdrs = ["chat_encoder.h"],
    deps = [
        ":chat_parser",
        "//base:status_macros",
        "//base/text:field_error",
        "//base/text:utf8",
        "//model:chat_template",
        "//proto:generation",
        "//scheduler:limits",
        "//scheduler/text/history:probes",
        "//scheduler/text/history:template_fit",
        "//scheduler/text/tools:tool_format",
        "//third_party:absl",
    ],
)

cc_library(
    name = "chat_parser",
    srcs = ["chat_parser.cc"],
    hdrs = ["chat_parser.h"],
    deps = [
        ":stop_matcher",
        ":thought_tags",
        "//proto:generation",
        "//scheduler/text/tools:call_stream",
        "//scheduler/text/tools:tool_format",
        "//third_party:absl",
    ],
)

cc_test(
    name = "chat_parser_test",
    size = "small",
    srcs = ["chat_parser_test.cc"],
    deps = [
        ":chat_parser",
        "//base/text:json",
        "//third_party:absl",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "next_turn",
    srcs = ["next_turn.cc"],
    hdrs = ["next_turn.h"],
    deps = [
        ":chat_encoder",
        "//base:prefix_hash",
        "//proto:generation",
    ],
)

cc_library(
    name = "reply_builder",
    srcs = ["reply_builder.cc"],
    hdrs = ["reply_builder.h"],
    deps = [
        ":attention_spans",
        ":chat_parser",
        ":reply_check",
        ":stop_matcher",
        "//base/text:utf8",
        "//model:tokenizer",
        "//proto:generation",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_library(
    name = "reply_check",
    srcs = ["reply_check.cc"],
    hdrs = ["reply_check.h"],
    deps = [
        "//base/text:json",
        "//grammar/schema:validator",
        "//proto:generation",
        "//scheduler:limits",
        "//scheduler/text/tools:tool",
        "//third_party:absl",
    ],
)

cc_library(
    name = "reply_grammar",
    srcs = ["reply_grammar.cc"],
    hdrs = ["reply_grammar.h"],
    deps = [
        ":chat_parser",
        "//base:status_macros",
        "//base/text:field_error",
        "//base/text:json",
        "//base/text:utf8",
        "//grammar/schema:rewrite",
        "//proto:generation",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "stop_matcher",
    srcs = ["stop_matcher.cc"],
    hdrs = ["stop_matcher.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "stop_matcher_test",
    size = "small",
    srcs = ["stop_matcher_test.cc"],
    deps = [
        ":stop_matcher",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "thought_tags",
    hdrs = ["thought_tags.h"],
    deps = ["//third_party:absl"],
)
