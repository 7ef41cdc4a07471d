load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//scheduler/text:__pkg__"])

cc_library(
    name = "probes",
    srcs = ["probes.cc"],
    hdrs = ["probes.h"],
    deps = [
        ":template_fit",
        "//base/text:json",
        "//model:chat_template",
        "//third_party:absl",
    ],
)

cc_library(
    name = "repairs",
    srcs = ["repairs.cc"],
    hdrs = ["repairs.h"],
    deps = [
        "//base/text:json",
        "//model:chat_template",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "template_fit",
    srcs = ["template_fit.cc"],
    hdrs = ["template_fit.h"],
    deps = [
        ":repairs",
        "//base:status_macros",
        "//base/text:json",
        "//base/text:utf8",
        "//model:chat_template",
        "//scheduler:limits",
        "//scheduler/text/tools:tool_format",
        "//third_party:absl",
    ],
)
