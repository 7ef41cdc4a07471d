load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:bench_users"])

cc_library(
    name = "dataset",
    srcs = ["dataset.cc"],
    hdrs = ["dataset.h"],
    deps = [
        ":task",
        "//base:status_macros",
        "//base/text:json_field",
        "//base/text:text_file",
        "//third_party:absl",
    ],
)

cc_test(
    name = "dataset_test",
    size = "small",
    srcs = ["dataset_test.cc"],
    deps = [
        ":dataset",
        "//base:testing",
    ],
)

cc_library(
    name = "prefill",
    srcs = ["prefill.cc"],
    hdrs = ["prefill.h"],
    deps = [
        "//base:status_macros",
        "//kernels/kv:kv_block",
        "//third_party:absl",
        "//worker/engine",
    ],
)

cc_library(
    name = "setting",
    srcs = ["setting.cc"],
    hdrs = ["setting.h"],
    deps = [
        "//base:status_macros",
        "//base/text:json",
        "//kernels:read_rule",
        "//kernels/kv:kv_block",
        "//kernels/kv:summary",
        "//third_party:absl",
    ],
)

cc_test(
    name = "setting_test",
    size = "small",
    srcs = ["setting_test.cc"],
    deps = [
        ":setting",
        "//base:testing",
        "//kernels/kv:summary",
    ],
)

cc_library(
    name = "statistics",
    srcs = ["statistics.cc"],
    hdrs = ["statistics.h"],
)

cc_test(
    name = "statistics_test",
    size = "small",
    srcs = ["statistics_test.cc"],
    deps = [
        ":statistics",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "stopwatch",
    hdrs = ["stopwatch.h"],
)

cc_library(
    name = "table",
    srcs = ["table.cc"],
    hdrs = ["table.h"],
    deps = [
        "//base:log",
        "//base/text:utf8",
        "//third_party:absl",
    ],
)

cc_test(
    name = "table_test",
    size = "small",
    srcs = ["table_test.cc"],
    deps = [
        ":table",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "task",
    srcs = ["task.cc"],
    hdrs = ["task.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "test_tokenizer",
    testonly = True,
    hdrs = ["test_tokenizer.h"],
    deps = ["//model:tokenizer"],
)
