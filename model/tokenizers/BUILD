load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "bpe_tokenizer",
    srcs = ["bpe_tokenizer.cc"],
    hdrs = ["bpe_tokenizer.h"],
    deps = [
        ":merger",
        ":nfc",
        ":spec",
        ":splitter",
        ":vocabulary",
        "//base:status_macros",
        "//base/text:utf8",
        "//model:errors",
        "//model:tokenizer",
        "//third_party:absl",
    ],
)

cc_test(
    name = "bpe_tokenizer_test",
    size = "small",
    srcs = ["bpe_tokenizer_test.cc"],
    data = glob(["testdata/*"]),
    deps = [
        ":bpe_tokenizer",
        "//base:test_files",
        "//base:testing",
        "//base/text:json_field",
        "//model/testing:lone_tokenizer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "merger",
    srcs = ["merger.cc"],
    hdrs = ["merger.h"],
    deps = [
        ":spec",
        ":vocabulary",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_library(
    name = "nfc",
    srcs = ["nfc.cc"],
    hdrs = ["nfc.h"],
    deps = [
        "//base/text:utf8",
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_library(
    name = "spec",
    hdrs = ["spec.h"],
    deps = [
        ":string_list",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "splitter",
    srcs = ["splitter.cc"],
    hdrs = ["splitter.h"],
    deps = [
        "//model:errors",
        "//third_party:absl",
        "//third_party:pcre2",
    ],
)

cc_library(
    name = "string_list",
    hdrs = ["string_list.h"],
    deps = ["//third_party:absl"],
)

fuzz_target(
    name = "tokenizer",
    data = glob(["testdata/*"]),
    deps = [
        "//base:test_files",
        "//model/testing:lone_tokenizer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "vocabulary",
    srcs = ["vocabulary.cc"],
    hdrs = ["vocabulary.h"],
    deps = [
        ":spec",
        ":string_list",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)
