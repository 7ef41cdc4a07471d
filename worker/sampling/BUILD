load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//worker/engine:__pkg__",
    "//worker/speculation:__pkg__",
])

cc_library(
    name = "sampler",
    srcs = ["sampler.cc"],
    hdrs = ["sampler.h"],
    deps = [
        "//kernels:quick_math",
        "//proto:decoding",
        "//third_party:absl",
    ],
)

cc_test(
    name = "sampler_test",
    srcs = ["sampler_test.cc"],
    deps = [
        ":sampler",
        "//base:testing",
        "//third_party:protobuf",
    ],
)
