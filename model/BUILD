load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "chat_template",
    srcs = ["chat_template.cc"],
    hdrs = ["chat_template.h"],
    visibility = ["//:model_users"],
    deps = [
        ":errors",
        ":tokenizer",
        "//base:status_macros",
        "//base/text:utf8",
        "//model/jinja:interpreter",
        "//model/jinja:json_reader",
        "//model/jinja:parser",
        "//third_party:absl",
    ],
)

cc_test(
    name = "chat_template_test",
    size = "small",
    srcs = ["chat_template_test.cc"],
    deps = [
        ":chat_template",
        ":model",
        "//base:testing",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "checkpoint",
    hdrs = ["checkpoint.h"],
    deps = [
        ":description",
        ":mapped_file",
        ":stored_tensor",
        "//model/tokenizers:spec",
        "//third_party:absl",
    ],
)

cc_library(
    name = "config",
    hdrs = ["config.h"],
    visibility = ["//:model_users"],
    deps = ["//model/inkling:config"],
)

cc_library(
    name = "description",
    srcs = ["description.cc"],
    hdrs = ["description.h"],
    deps = [
        ":config",
        ":errors",
        ":family",
        ":rope",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "errors",
    hdrs = ["errors.h"],
    visibility = ["//:model_users"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "family",
    srcs = ["family.cc"],
    hdrs = ["family.h"],
    deps = [
        ":errors",
        "//third_party:absl",
    ],
)

fuzz_target(
    name = "gguf",
    deps = [
        ":model",
        "//base:file_descriptor",
        "//model/gguf:file",
        "//model/testing:promises",
        "//third_party:absl",
    ],
)

cc_library(
    name = "mapped_file",
    srcs = ["mapped_file.cc"],
    hdrs = ["mapped_file.h"],
    deps = [
        ":errors",
        "//base:file_descriptor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "model",
    srcs = ["model.cc"],
    hdrs = ["model.h"],
    visibility = ["//:model_users"],
    deps = [
        ":checkpoint",
        ":config",
        ":errors",
        ":rope_overrides",
        ":tokenizer",
        ":weights",
        "//base:status_macros",
        "//model/binding:weights_binder",
        "//model/gguf:open",
        "//model/huggingface:open",
        "//model/tokenizers:bpe_tokenizer",
        "//third_party:absl",
        "//third_party:crypto",
    ],
)

cc_test(
    name = "model_test",
    size = "small",
    srcs = ["model_test.cc"],
    deps = [
        ":chat_template",
        ":model",
        "//base:test_files",
        "//base:testing",
        "//model/testing:tiny_model",
        "//third_party:absl",
    ],
)

cc_library(
    name = "rope",
    srcs = ["rope.cc"],
    hdrs = ["rope.h"],
    deps = [
        ":config",
        ":errors",
        ":rope_overrides",
        "//third_party:absl",
    ],
)

cc_library(
    name = "rope_overrides",
    hdrs = ["rope_overrides.h"],
    visibility = ["//:model_users"],
)

fuzz_target(
    name = "safetensors",
    deps = [
        "//base:test_files",
        "//model/binding:weights_binder",
        "//model/huggingface:config",
        "//model/huggingface:safetensors",
        "//model/testing:promises",
    ],
)

cc_library(
    name = "stored_tensor",
    srcs = ["stored_tensor.cc"],
    hdrs = ["stored_tensor.h"],
    deps = [
        ":errors",
        "//base:float16",
        "//base:tensor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "tokenizer",
    hdrs = ["tokenizer.h"],
    visibility = ["//:model_users"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "weights",
    hdrs = ["weights.h"],
    visibility = ["//:model_users"],
    deps = [
        ":config",
        "//base:tensor",
        "//third_party:absl",
    ],
)
