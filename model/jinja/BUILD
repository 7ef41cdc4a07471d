load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "budget",
    hdrs = ["budget.h"],
    deps = [
        ":value",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "call",
    hdrs = ["call.h"],
    deps = [
        ":budget",
        ":value",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "filters",
    srcs = ["filters.cc"],
    hdrs = ["filters.h"],
    deps = [
        ":call",
        ":methods",
        ":operators",
        ":predicates",
        ":printer",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "globals",
    srcs = ["globals.cc"],
    hdrs = ["globals.h"],
    deps = [
        ":call",
        ":printer",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "interpreter",
    srcs = ["interpreter.cc"],
    hdrs = ["interpreter.h"],
    deps = [
        ":budget",
        ":call",
        ":filters",
        ":globals",
        ":methods",
        ":operators",
        ":predicates",
        ":printer",
        ":syntax",
        ":text",
        ":value",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_test(
    name = "interpreter_test",
    srcs = ["interpreter_test.cc"],
    data = glob(["testdata/*"]),
    deps = [
        ":interpreter",
        ":json_reader",
        ":parser",
        "//base:test_files",
        "//base:testing",
    ],
)

cc_library(
    name = "json_reader",
    srcs = ["json_reader.cc"],
    hdrs = ["json_reader.h"],
    deps = [
        ":value",
        "//base:status_macros",
        "//base/text:json",
        "//third_party:absl",
    ],
)

cc_library(
    name = "lexer",
    srcs = ["lexer.cc"],
    hdrs = ["lexer.h"],
    deps = [
        ":value",
        "//base:status_macros",
        "//base/text:utf8",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "methods",
    srcs = ["methods.cc"],
    hdrs = ["methods.h"],
    deps = [
        ":call",
        ":printer",
        ":value",
        "//base:status_macros",
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_library(
    name = "operators",
    srcs = ["operators.cc"],
    hdrs = ["operators.h"],
    deps = [
        ":budget",
        ":call",
        ":methods",
        ":printer",
        ":value",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "parser",
    srcs = ["parser.cc"],
    hdrs = ["parser.h"],
    deps = [
        ":lexer",
        ":syntax",
        "//base:status_macros",
        "//base/text:utf8",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "predicates",
    srcs = ["predicates.cc"],
    hdrs = ["predicates.h"],
    deps = [
        ":call",
        ":operators",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "printer",
    srcs = ["printer.cc"],
    hdrs = ["printer.h"],
    deps = [
        ":budget",
        ":text",
        ":value",
        "//base:status_macros",
        "//model:errors",
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_library(
    name = "syntax",
    hdrs = ["syntax.h"],
    deps = [":value"],
)

fuzz_target(
    name = "template",
    data = glob(["testdata/*"]),
    deps = [
        ":interpreter",
        ":json_reader",
        ":parser",
        "//base:test_files",
        "//base/text:utf8",
    ],
)

cc_library(
    name = "text",
    srcs = ["text.cc"],
    hdrs = ["text.h"],
    deps = [
        "//base/text:utf8",
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_library(
    name = "value",
    srcs = ["value.cc"],
    hdrs = ["value.h"],
    deps = [
        ":text",
        "//model:errors",
        "//third_party:absl",
    ],
)
