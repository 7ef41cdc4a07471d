load("//base/build:cc.bzl", "cc_binary", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//scheduler:__subpackages__",
    "//worker:__subpackages__",
])

cc_library(
    name = "child_process",
    srcs = ["child_process.cc"],
    hdrs = ["child_process.h"],
    deps = [
        "//base:file_descriptor",
        "//base:system",
        "//third_party:absl",
    ],
)

cc_test(
    name = "child_process_test",
    size = "small",
    srcs = ["child_process_test.cc"],
    deps = [
        ":child_process",
        "//base:testing",
    ],
)

cc_library(
    name = "compiler",
    srcs = ["compiler.cc"],
    hdrs = ["compiler.h"],
    deps = [
        ":child_process",
        ":lru_cache",
        ":vocabulary",
        ":xgrammar_log",
        "//base:mutex",
        "//base:prefix_hash",
        "//third_party:absl",
        "@xgrammar//:xgrammar",
    ],
)

cc_library(
    name = "lru_cache",
    hdrs = ["lru_cache.h"],
)

cc_library(
    name = "matcher",
    srcs = ["matcher.cc"],
    hdrs = ["matcher.h"],
    deps = [
        ":lru_cache",
        ":vocabulary",
        "//base:status_macros",
        "//proto:worker",
        "//third_party:absl",
        "@xgrammar//:xgrammar",
    ],
)

cc_binary(
    name = "probe",
    testonly = True,
    srcs = ["probe.cc"],
    deps = [
        ":compiler",
        ":matcher",
        "//base:status_macros",
        "//base/text:json",
        "//grammar/schema:rewrite",
        "//grammar/schema:validator",
        "//model",
    ],
)

cc_library(
    name = "vocabulary",
    srcs = ["vocabulary.cc"],
    hdrs = ["vocabulary.h"],
    deps = [
        ":xgrammar_hooks",
        ":xgrammar_log",
        "//model:tokenizer",
        "@xgrammar//:xgrammar",
    ],
)

cc_library(
    name = "xgrammar_hooks",
    srcs = ["xgrammar_hooks.cc"],
    deps = [
        "//grammar/schema:value_grammars",
        "//third_party:xgrammar_hooks",
    ],
    # XGrammar calls back into it.
    alwayslink = True,
)

cc_library(
    name = "xgrammar_log",
    srcs = ["xgrammar_log.cc"],
    hdrs = ["xgrammar_log.h"],
    # XGrammar calls back into it.
    alwayslink = True,
)
