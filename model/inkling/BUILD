load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "binding",
    srcs = [
        "binding.cc",
        "packed_experts.cc",
    ],
    hdrs = [
        "binding.h",
        "packed_experts.h",
    ],
    deps = [
        "//base:float16",
        "//model/binding:binder",
        "//model/binding:feed_forwards",
        "//model/quantize:encode",
        "//third_party:absl",
    ],
)

cc_library(
    name = "config",
    hdrs = ["config.h"],
)

cc_library(
    name = "settings",
    srcs = ["settings.cc"],
    hdrs = ["settings.h"],
    deps = [
        "//base/text:json_field",
        "//model:description",
        "//model:errors",
        "//third_party:absl",
    ],
)
