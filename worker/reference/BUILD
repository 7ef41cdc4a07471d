load("//base/build:cc.bzl", "cc_binary", "cc_library")

package(
    default_testonly = True,
    default_visibility = ["//worker:__subpackages__"],
)

cc_library(
    name = "cases",
    srcs = ["cases.cc"],
    hdrs = ["cases.h"],
    deps = [
        "//base:status_macros",
        "//base/text:json_field",
        "//base/text:text_file",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_binary(
    name = "compare",
    srcs = ["compare.cc"],
    deps = [
        ":cases",
        "//base:status_macros",
        "//third_party:absl",
    ],
)
