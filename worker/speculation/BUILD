load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//cli:__subpackages__",
    "//worker:__pkg__",
    "//worker/engine:__pkg__",
])

cc_library(
    name = "acceptance_rate",
    hdrs = ["acceptance_rate.h"],
)

cc_library(
    name = "draft_model",
    srcs = ["draft_model.cc"],
    hdrs = ["draft_model.h"],
    deps = [
        ":acceptance_rate",
        ":drafter",
        "//base:log",
        "//base:status_macros",
        "//kvstore/client:local_link",
        "//model",
        "//proto:worker",
        "//third_party:absl",
        "//worker/engine",
        "//worker/engine:engine_options",
        "//worker/sampling:sampler",
    ],
)

cc_library(
    name = "drafter",
    hdrs = ["drafter.h"],
)

cc_library(
    name = "lookup_drafter",
    srcs = ["lookup_drafter.cc"],
    hdrs = ["lookup_drafter.h"],
    deps = [
        ":acceptance_rate",
        ":drafter",
    ],
)

cc_library(
    name = "row_cost",
    srcs = ["row_cost.cc"],
    hdrs = ["row_cost.h"],
)

cc_library(
    name = "speculator",
    srcs = ["speculator.cc"],
    hdrs = ["speculator.h"],
    deps = [
        ":draft_model",
        ":drafter",
        ":lookup_drafter",
        ":row_cost",
        "//proto:worker",
    ],
)

cc_test(
    name = "speculator_test",
    srcs = ["speculator_test.cc"],
    deps = [
        ":speculator",
        "//base:testing",
    ],
)
