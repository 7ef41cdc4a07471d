load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//scheduler:__pkg__",
    "//scheduler/admin:__pkg__",
    "//scheduler/api:__pkg__",
    "//scheduler/grpc:__pkg__",
])

cc_library(
    name = "admission",
    srcs = ["admission.cc"],
    hdrs = ["admission.h"],
    deps = [
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "admission_test",
    srcs = ["admission_test.cc"],
    deps = [
        ":admission",
        "//base:testing",
    ],
)

cc_library(
    name = "batcher",
    srcs = [
        "batcher.cc",
        "prefill_pacer.cc",
        "prefix_leaders.cc",
    ],
    hdrs = [
        "batcher.h",
        "prefill_pacer.h",
        "prefix_leaders.h",
    ],
    deps = [
        ":admission",
        ":dispatch_options",
        ":prefill_cost",
        ":sequence",
        "//base:check",
        "//base:prefix_hash",
        "//base:status_macros",
        "//grammar:lru_cache",
        "//proto:attention_options",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "batcher_test",
    size = "small",
    srcs = ["batcher_test.cc"],
    deps = [
        ":batcher",
        ":fake_worker",
        "//base:testing",
        "//third_party:absl",
    ],
)

cc_library(
    name = "cache_commands",
    srcs = ["cache_commands.cc"],
    hdrs = ["cache_commands.h"],
    deps = [
        "//proto:worker",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_library(
    name = "crash_record",
    hdrs = ["crash_record.h"],
)

cc_library(
    name = "dispatch_options",
    hdrs = ["dispatch_options.h"],
)

cc_library(
    name = "dispatcher",
    srcs = ["dispatcher.cc"],
    hdrs = ["dispatcher.h"],
    deps = [
        ":batcher",
        ":dispatch_options",
        ":router",
        ":sequence",
        "//base:status_macros",
        "//proto:worker",
        "//scheduler:limits",
        "//third_party:absl",
    ],
)

cc_test(
    name = "dispatcher_test",
    size = "small",
    srcs = ["dispatcher_test.cc"],
    deps = [
        ":dispatcher",
        ":fake_worker",
        "//base:testing",
    ],
)

cc_library(
    name = "fake_worker",
    testonly = True,
    hdrs = ["fake_worker.h"],
    deps = [
        ":batcher",
        "//base:prefix_hash",
        "//proto:worker",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "metrics",
    srcs = ["metrics.cc"],
    hdrs = ["metrics.h"],
    deps = [
        "//base:prefix_hash",
        "//monitoring:metrics",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_library(
    name = "prefill_cost",
    srcs = ["prefill_cost.cc"],
    hdrs = ["prefill_cost.h"],
    deps = ["//base:prefix_hash"],
)

cc_test(
    name = "prefill_cost_test",
    size = "small",
    srcs = ["prefill_cost_test.cc"],
    deps = [
        ":prefill_cost",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "request_output",
    srcs = ["request_output.cc"],
    hdrs = ["request_output.h"],
    deps = [
        ":batcher",
        ":metrics",
        "//base:log",
        "//base:status_macros",
        "//proto:admin",
        "//scheduler:limits",
        "//scheduler/text:next_turn",
        "//scheduler/text:reply_builder",
        "//third_party:absl",
    ],
)

cc_library(
    name = "router",
    srcs = ["router.cc"],
    hdrs = ["router.h"],
    deps = [
        "//base:prefix_hash",
        "//third_party:absl",
    ],
)

cc_test(
    name = "router_test",
    size = "small",
    srcs = ["router_test.cc"],
    deps = [
        ":router",
        "//third_party:gtest",
    ],
)

cc_library(
    name = "scheduler",
    srcs = [
        "scheduler.cc",
        "scheduler_views.cc",
    ],
    hdrs = ["scheduler.h"],
    deps = [
        ":cache_commands",
        ":dispatcher",
        ":request_output",
        "//base:log",
        "//base:mutex",
        "//base:status_macros",
        "//base/text:utf8",
        "//model:tokenizer",
        "//proto:admin",
        "//third_party:absl",
    ],
)

cc_test(
    name = "scheduler_test",
    size = "small",
    srcs = ["scheduler_test.cc"],
    tags = ["tsan"],
    deps = [
        ":fake_worker",
        ":scheduler",
        "//base:testing",
        "//scheduler:limits",
    ],
)

cc_library(
    name = "sequence",
    hdrs = ["sequence.h"],
    deps = [
        ":crash_record",
        ":router",
        "//proto:worker",
    ],
)
