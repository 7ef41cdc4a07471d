load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "accuracy",
    srcs = ["accuracy.cc"],
    hdrs = ["accuracy.h"],
    deps = [
        "//bench:setting",
        "//bench:task",
    ],
)

cc_library(
    name = "accuracy_output",
    srcs = ["accuracy_output.cc"],
    hdrs = ["accuracy_output.h"],
    deps = [
        ":accuracy",
        ":verdict",
        "//base:log",
        "//base/text:json",
        "//bench:table",
        "//third_party:absl",
    ],
)

cc_test(
    name = "accuracy_test",
    size = "small",
    srcs = ["accuracy_test.cc"],
    deps = [
        ":accuracy",
        ":accuracy_output",
        ":html_report",
        ":tally",
        "//base:testing",
    ],
)

cc_library(
    name = "chart",
    srcs = ["chart.cc"],
    hdrs = ["chart.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "comparison",
    srcs = ["comparison.cc"],
    hdrs = ["comparison.h"],
    deps = [
        ":encoded_case",
        ":eval_options",
        ":prompts",
        ":replies",
        ":scores",
        ":tally",
        "//base:status_macros",
        "//bench:statistics",
        "//model",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_library(
    name = "eval_engine",
    hdrs = ["eval_engine.h"],
    deps = [
        ":eval_options",
        "//base:status_macros",
        "//bench/baselines",
        "//kvstore/client:local_link",
        "//model",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_library(
    name = "eval_options",
    hdrs = ["eval_options.h"],
    deps = [
        "//bench:setting",
    ],
)

cc_library(
    name = "evaluator",
    srcs = ["evaluator.cc"],
    hdrs = ["evaluator.h"],
    deps = [
        ":accuracy",
        ":comparison",
        ":eval_engine",
        ":eval_options",
        ":prompts",
        "//base:status_macros",
        "//base/text:progress_bar",
        "//bench:dataset",
        "//bench/eval/tasks:quiz_run",
        "//model",
        "//third_party:absl",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "prefill_evaluator",
    srcs = ["prefill_evaluator.cc"],
    hdrs = ["prefill_evaluator.h"],
    deps = [
        ":accuracy",
        ":comparison",
        ":eval_engine",
        ":eval_options",
        "//base:status_macros",
        "//base/text:progress_bar",
        "//bench:dataset",
        "//bench:prefill",
        "//bench:statistics",
        "//kernels/kv:kv_block",
        "//model",
        "//third_party:absl",
        "//worker/engine:engine_options",
    ],
)

cc_library(
    name = "prefill_output",
    srcs = ["prefill_output.cc"],
    hdrs = ["prefill_output.h"],
    deps = [
        ":accuracy_output",
        ":prefill_evaluator",
        "//base:log",
        "//base/text:json",
        "//bench:table",
        "//third_party:absl",
    ],
)

cc_library(
    name = "html_report",
    srcs = ["html_report.cc"],
    hdrs = ["html_report.h"],
    deps = [
        ":accuracy",
        ":accuracy_output",
        ":chart",
        "//third_party:absl",
    ],
)

cc_library(
    name = "prompts",
    srcs = ["prompts.cc"],
    hdrs = ["prompts.h"],
    deps = [
        ":tally",
        "//base:status_macros",
        "//bench:prefill",
        "//bench:setting",
        "//bench:statistics",
        "//bench:stopwatch",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_library(
    name = "replies",
    srcs = ["replies.cc"],
    hdrs = ["replies.h"],
    deps = [
        ":prompts",
        "//base:status_macros",
        "//bench:statistics",
        "//model:tokenizer",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_library(
    name = "scores",
    srcs = ["scores.cc"],
    hdrs = ["scores.h"],
    deps = [
        "//base/text:utf8",
        "//bench:task",
        "//third_party:absl",
        "//third_party:utf8proc",
    ],
)

cc_test(
    name = "scores_test",
    size = "small",
    srcs = ["scores_test.cc"],
    data = ["testdata/scores.jsonl"],
    deps = [
        ":scores",
        "//base/text:json",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "tally",
    srcs = ["tally.cc"],
    hdrs = ["tally.h"],
    deps = [
        ":accuracy",
        "//bench:statistics",
        "//worker:step",
    ],
)

cc_library(
    name = "encoded_case",
    srcs = ["encoded_case.cc"],
    hdrs = ["encoded_case.h"],
    deps = [
        "//base:status_macros",
        "//base/text:utf8",
        "//bench:dataset",
        "//model:chat_template",
        "//model:tokenizer",
        "//third_party:absl",
    ],
)

cc_test(
    name = "encoded_case_test",
    size = "small",
    srcs = ["encoded_case_test.cc"],
    deps = [
        ":encoded_case",
        "//base:testing",
        "//bench:test_tokenizer",
        "//bench/eval/tasks:passkey",
    ],
)

cc_library(
    name = "verdict",
    srcs = ["verdict.cc"],
    hdrs = ["verdict.h"],
    deps = [
        ":accuracy",
        "//bench:table",
        "//third_party:absl",
    ],
)

cc_test(
    name = "verdict_test",
    size = "small",
    srcs = ["verdict_test.cc"],
    deps = [
        ":verdict",
        "//base:testing",
    ],
)
