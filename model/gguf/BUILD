load("//base/build:cc.bzl", "cc_library", "cc_test")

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
    name = "head",
    srcs = ["head.cc"],
    hdrs = ["head.h"],
    deps = [
        ":file",
        "//third_party:absl",
    ],
)

cc_library(
    name = "metadata",
    srcs = ["metadata.cc"],
    hdrs = ["metadata.h"],
    deps = [
        ":file",
        "//base:status_macros",
        "//model:description",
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
        ":metadata",
        ":tokenizer",
        "//base:status_macros",
        "//model:checkpoint",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_test(
    name = "open_test",
    srcs = ["open_test.cc"],
    deps = [
        "//base:test_files",
        "//base:testing",
        "//model",
        "//model:chat_template",
        "//model/testing:recorded_model",
        "//model/testing:tiny_model",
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
