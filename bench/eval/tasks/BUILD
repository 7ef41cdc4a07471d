load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "encoded_quiz",
    srcs = ["encoded_quiz.cc"],
    hdrs = ["encoded_quiz.h"],
    deps = [
        ":quiz",
        "//base:status_macros",
        "//bench/eval:encoded_case",
        "//kernels/kv:kv_block",
        "//model:chat_template",
        "//model:tokenizer",
        "//third_party:absl",
    ],
)

cc_library(
    name = "passkey",
    srcs = ["passkey.cc"],
    hdrs = ["passkey.h"],
    deps = [
        ":sentences",
        "//bench:dataset",
        "//third_party:absl",
    ],
)

cc_library(
    name = "quiz",
    srcs = ["quiz.cc"],
    hdrs = ["quiz.h"],
    deps = [
        ":sentences",
        "//bench:task",
        "//third_party:absl",
    ],
)

cc_library(
    name = "quiz_run",
    srcs = ["quiz_run.cc"],
    hdrs = ["quiz_run.h"],
    deps = [
        ":encoded_quiz",
        "//base:status_macros",
        "//bench:prefill",
        "//bench:setting",
        "//bench/eval:accuracy",
        "//bench/eval:prompts",
        "//bench/eval:replies",
        "//bench/eval:scores",
        "//bench/eval:tally",
        "//model:tokenizer",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_test(
    name = "quiz_test",
    size = "small",
    srcs = ["quiz_test.cc"],
    deps = [
        ":encoded_quiz",
        ":quiz",
        "//base:testing",
        "//bench:test_tokenizer",
        "//bench/eval:scores",
    ],
)

cc_library(
    name = "sentences",
    srcs = ["sentences.cc"],
    hdrs = ["sentences.h"],
    deps = [
        "//third_party:absl",
    ],
)
