load("//base/build:cc.bzl", "cc_library")

package(default_visibility = [
    "//grammar:__pkg__",
    "//scheduler:__subpackages__",
])

cc_library(
    name = "automaton",
    srcs = ["automaton.cc"],
    hdrs = ["automaton.h"],
    deps = [
        ":pattern_syntax",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "pattern_syntax",
    srcs = ["pattern_syntax.cc"],
    hdrs = ["pattern_syntax.h"],
    deps = [
        "//base:status_macros",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "rewrite",
    srcs = ["rewrite.cc"],
    hdrs = ["rewrite.h"],
    deps = [
        ":validator",
        "//base/text:json",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "validator",
    srcs = ["validator.cc"],
    hdrs = ["validator.h"],
    deps = [
        ":automaton",
        "//base/text:json",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "value_grammars",
    srcs = ["value_grammars.cc"],
    hdrs = ["value_grammars.h"],
    deps = [
        ":automaton",
        ":pattern_syntax",
        "//base:status_macros",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)
