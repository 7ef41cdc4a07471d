load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//bench:__subpackages__",
    "//cli:__subpackages__",
    "//worker:__subpackages__",
])

cc_library(
    name = "block_loader",
    srcs = ["block_loader.cc"],
    hdrs = ["block_loader.h"],
    deps = [":block_pool"],
)

cc_library(
    name = "summary_cache",
    srcs = ["summary_cache.cc"],
    hdrs = ["summary_cache.h"],
    deps = [
        ":block_pool",
        "//base:prefix_hash",
        "//kernels/kv:summary",
        "//third_party:absl",
    ],
)

cc_library(
    name = "block_manager",
    srcs = ["block_manager.cc"],
    hdrs = ["block_manager.h"],
    deps = [
        ":summary_cache",
        "//base:check",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//kvstore/format:prompt_tally",
        "//proto:cache",
        "//third_party:absl",
        "//worker/cache/tiers:tier_stack",
    ],
)

cc_test(
    name = "block_manager_test",
    srcs = ["block_manager_test.cc"],
    tags = ["tsan"],
    deps = [
        ":block_manager",
        ":test_cache",
        "//worker/cache/tiers:unruly_io",
    ],
)

cc_library(
    name = "block_pool",
    srcs = ["block_pool.cc"],
    hdrs = ["block_pool.h"],
    deps = [
        ":eviction",
        ":slot_pool",
        "//base:check",
        "//third_party:absl",
        "//worker/cache/tiers:tier",
    ],
)

cc_library(
    name = "cache_layout",
    srcs = ["cache_layout.cc"],
    hdrs = ["cache_layout.h"],
    deps = [
        ":block_pool",
        ":pool_budget",
        "//base:divide_up",
        "//kernels/kv:kv_block",
        "//kernels/kv:summary",
    ],
)

cc_library(
    name = "cache_options",
    hdrs = ["cache_options.h"],
)

cc_library(
    name = "eviction",
    srcs = ["eviction.cc"],
    hdrs = ["eviction.h"],
    deps = [
        "//base/text:choices",
        "//kvstore/format:stripe",
        "//third_party:absl",
    ],
)

cc_library(
    name = "pool_budget",
    hdrs = ["pool_budget.h"],
)

cc_library(
    name = "slot_pool",
    srcs = ["slot_pool.cc"],
    hdrs = ["slot_pool.h"],
    deps = [
        "//base:status_macros",
        "//kvstore/client:store_link",
        "//kvstore/format:slot_ranges",
        "//kvstore/format:stripe",
        "//third_party:absl",
    ],
)

cc_library(
    name = "test_cache",
    hdrs = ["test_cache.h"],
    testonly = True,
    deps = [
        ":block_loader",
        ":block_manager",
        "//base:status_macros",
        "//base:test_files",
        "//base:testing",
        "//kvstore/client:local_link",
        "//kvstore/daemon:store",
    ],
)
