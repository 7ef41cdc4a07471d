load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//cli:__subpackages__"])

cc_library(
    name = "arguments",
    srcs = ["arguments.cc"],
    hdrs = ["arguments.h"],
    deps = [
        ":command_spec",
        ":llama_cpp_flags",
        "//base:status_macros",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "command_spec",
    hdrs = ["command_spec.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "completion",
    srcs = ["completion.cc"],
    hdrs = ["completion.h"],
    deps = [
        ":command_spec",
        "//third_party:absl",
    ],
)

cc_library(
    name = "llama_cpp_flags",
    srcs = ["llama_cpp_flags.cc"],
    hdrs = ["llama_cpp_flags.h"],
    deps = [
        ":command_spec",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "man_page",
    srcs = ["man_page.cc"],
    hdrs = ["man_page.h"],
    deps = [
        ":command_spec",
        "//third_party:absl",
    ],
)
