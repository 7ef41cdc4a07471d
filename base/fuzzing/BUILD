load("//base/build:cc.bzl", "cc_library")

package(
    default_testonly = True,
    default_visibility = ["//visibility:public"],
)

cc_library(
    name = "libfuzzer",
    srcs = ["libfuzzer.cc"],
    linkopts = ["-fsanitize=fuzzer"],
    tags = ["manual"],
    deps = [":target"],
    alwayslink = True,
)

cc_library(
    name = "replay",
    srcs = ["replay_test.cc"],
    deps = [
        ":target",
        "//third_party:gtest",
    ],
    alwayslink = True,
)

cc_library(
    name = "target",
    hdrs = ["target.h"],
    deps = ["//third_party:absl"],
)
