load("//base/build:cc.bzl", "cc_library")

cc_library(
    name = "binder",
    srcs = ["binder.cc"],
    hdrs = ["binder.h"],
    visibility = ["//model/inkling:__pkg__"],
    deps = [
        "//model:description",
        "//model:errors",
        "//model:stored_tensor",
        "//model:weights",
        "//third_party:absl",
    ],
)

cc_library(
    name = "feed_forwards",
    srcs = ["feed_forwards.cc"],
    hdrs = ["feed_forwards.h"],
    visibility = ["//model/inkling:__pkg__"],
    deps = [
        "//model:errors",
        ":binder",
        "//model:config",
        "//model:weights",
        "//third_party:absl",
    ],
)

cc_library(
    name = "mixers",
    srcs = ["mixers.cc"],
    hdrs = ["mixers.h"],
    deps = [
        ":binder",
        "//model:config",
        "//model:weights",
    ],
)

cc_library(
    name = "weights_binder",
    srcs = ["weights_binder.cc"],
    hdrs = ["weights_binder.h"],
    visibility = ["//model:__pkg__"],
    deps = [
        ":binder",
        ":feed_forwards",
        ":mixers",
        "//base:status_macros",
        "//model:config",
        "//model:description",
        "//model/inkling:binding",
        "//model:stored_tensor",
        "//model:weights",
        "//third_party:absl",
    ],
)
