load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "attention",
    hdrs = ["attention.h"],
    deps = [
        ":read_plan",
        ":relative_bias",
        "//kernels/kv:kv_block",
    ],
)

cc_library(
    name = "read_rule",
    srcs = ["read_rule.cc"],
    hdrs = ["read_rule.h"],
    deps = [
        ":read_plan",
        "//base:attention_settings",
        "//third_party:absl",
    ],
)

cc_library(
    name = "backend",
    srcs = ["grouped_experts.cc"],
    hdrs = [
        "backend.h",
        "experts.h",
        "grouped_experts.h",
    ],
    deps = [
        ":attention",
        ":delta_net",
        ":prefill_plan",
        ":quick_math",
        ":rows",
        "//base:status_macros",
        "//base:tensor",
        "//kernels/gpu:device_kv",
        "//third_party:absl",
    ],
)

cc_library(
    name = "delta_net",
    hdrs = ["delta_net.h"],
    deps = [
        ":rows",
        "//base:divide_up",
    ],
)

cc_library(
    name = "rows",
    hdrs = ["rows.h"],
)

cc_library(
    name = "quick_math",
    hdrs = ["quick_math.h"],
)

cc_library(
    name = "relative_bias",
    srcs = ["relative_bias.cc"],
    hdrs = ["relative_bias.h"],
    deps = [
        "//base:divide_up",
        "//kernels/kv:kv_block",
    ],
)

cc_library(
    name = "prefill_plan",
    srcs = ["prefill_plan.cc"],
    hdrs = ["prefill_plan.h"],
    deps = [
        ":attention",
        ":quick_math",
        "//kernels/kv:summary",
        "//third_party:absl",
    ],
)

cc_library(
    name = "read_plan",
    srcs = ["read_plan.cc"],
    hdrs = ["read_plan.h"],
    deps = [
        ":quick_math",
        "//kernels/kv:summary",
        "//base:divide_up",
        "//third_party:highway",
    ],
)

cc_library(
    name = "scored_channels",
    srcs = ["scored_channels.cc"],
    hdrs = ["scored_channels.h"],
    deps = [
        ":attention",
        "//base:float16",
    ],
)

cc_library(
    name = "row_cut",
    hdrs = ["row_cut.h"],
)

cc_library(
    name = "thread_team",
    srcs = ["thread_team.cc"],
    hdrs = ["thread_team.h"],
    deps = [
        "//third_party:absl",
        "//third_party:highway",
    ],
)

cc_library(
    name = "trial",
    srcs = ["trial.cc"],
    hdrs = ["trial.h"],
    deps = [
        ":backend",
        "//kernels/weights:weight_codes",
        "//third_party:absl",
    ],
)

cc_test(
    name = "read_plan_test",
    srcs = ["read_plan_test.cc"],
    deps = [
        ":read_plan",
        "//third_party:gtest",
    ],
)

cc_test(
    name = "thread_team_test",
    srcs = ["thread_team_test.cc"],
    deps = [
        ":thread_team",
        "//third_party:gtest",
    ],
)
