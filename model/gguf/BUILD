load("//base/build:cc.bzl", "cc_library")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "file",
    srcs = ["file.cc"],
    hdrs = ["file.h"],
    deps = [
        "//base:status_macros",
        "//model:errors",
        "//model:stored_tensor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "open",
    srcs = ["open.cc"],
    hdrs = ["open.h"],
    deps = [
        ":file",
        ":tokenizer",
        "//base:status_macros",
        "//model:checkpoint",
        "//model:errors",
        "//model:weights_binder",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tokenizer",
    srcs = ["tokenizer.cc"],
    hdrs = ["tokenizer.h"],
    deps = [
        ":file",
        "//base:status_macros",
        "//model:errors",
        "//model/tokenizers:spec",
        "//third_party:absl",
    ],
)
