load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "config",
    srcs = ["config.cc"],
    hdrs = ["config.h"],
    deps = [
        "//base:status_macros",
        "//base/text:json_field",
        "//model:description",
        "//model:errors",
        "//model/inkling:settings",
        "//third_party:absl",
    ],
)

cc_test(
    name = "config_test",
    size = "small",
    srcs = ["config_test.cc"],
    data = glob(["testdata/*"]),
    deps = [
        ":config",
        "//base:test_files",
        "//base:testing",
        "//third_party:absl",
    ],
)

cc_library(
    name = "open",
    srcs = ["open.cc"],
    hdrs = ["open.h"],
    deps = [
        ":config",
        ":safetensors",
        ":tokenizer",
        "//base:status_macros",
        "//base/text:json_field",
        "//base/text:text_file",
        "//model:checkpoint",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "safetensors",
    srcs = ["safetensors.cc"],
    hdrs = ["safetensors.h"],
    deps = [
        "//base:status_macros",
        "//base/text:json_field",
        "//model:errors",
        "//model:stored_tensor",
        "//third_party:absl",
    ],
)

cc_test(
    name = "safetensors_test",
    size = "small",
    srcs = ["safetensors_test.cc"],
    deps = [
        ":safetensors",
        "//base:testing",
        "//model/synthetic:gguf_writer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tokenizer",
    srcs = ["tokenizer.cc"],
    hdrs = ["tokenizer.h"],
    deps = [
        "//base:status_macros",
        "//base/text:json_field",
        "//model:config",
        "//model:errors",
        "//model/tokenizers:spec",
        "//third_party:absl",
    ],
)
