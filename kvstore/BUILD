load("//base/build:cc.bzl", "cc_library", "cc_test")
load("//base/fuzzing:fuzz_target.bzl", "fuzz_target")

package(default_visibility = ["//:kvstore_users"])

cc_library(
    name = "block_cache",
    srcs = ["block_cache.cc"],
    hdrs = ["block_cache.h"],
    deps = [
        ":prompt_tally",
        ":tier_stack",
        "//base:status_macros",
        "//base:system",
        "//monitoring:log",
        "//proto:cache",
        "//third_party:absl",
    ],
)

cc_library(
    name = "block_feed",
    srcs = ["block_feed.cc"],
    hdrs = ["block_feed.h"],
    deps = [":block_pool"],
)

cc_library(
    name = "block_pool",
    srcs = ["block_pool.cc"],
    hdrs = ["block_pool.h"],
    deps = [
        ":eviction",
        ":slot_pool",
        ":tier",
        "//third_party:absl",
    ],
)

fuzz_target(
    name = "cache_files",
    deps = [
        ":test_cache",
        "//monitoring:log",
    ],
)

cc_library(
    name = "cache_folder",
    srcs = ["cache_folder.cc"],
    hdrs = ["cache_folder.h"],
    deps = [
        ":disk_format",
        ":store_options",
        "//base:file_descriptor",
        "//base:mapping",
        "//base:status_macros",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "cache_options",
    hdrs = ["cache_options.h"],
)

cc_library(
    name = "client",
    srcs = ["client.cc"],
    hdrs = ["client.h"],
    deps = [
        ":side_socket",
        ":store_link",
        "//base:grpc_status",
        "//base:local_channel",
        "//base:status_macros",
        "//proto:kvstore_grpc",
        "//third_party:absl",
    ],
)

cc_library(
    name = "disk_cache",
    srcs = ["disk_cache.cc"],
    hdrs = ["disk_cache.h"],
    deps = [
        ":cache_folder",
        ":disk_format",
        ":prompt_tally",
        "//base:mapping",
        "//base:status_macros",
        "//monitoring:log",
        "//proto:cache",
        "//third_party:absl",
    ],
)

cc_library(
    name = "disk_format",
    srcs = ["disk_format.cc"],
    hdrs = ["disk_format.h"],
    deps = [
        ":stripe",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)

cc_library(
    name = "disk_io",
    srcs = [
        "ring_io.cc",
        "threaded_io.cc",
    ],
    hdrs = ["disk_io.h"],
    deps = [
        "//monitoring:log",
        "//third_party:absl",
        "//third_party:uring",
    ],
)

cc_library(
    name = "disk_tier",
    srcs = ["disk_tier.cc"],
    hdrs = ["disk_tier.h"],
    deps = [
        ":disk_format",
        ":disk_io",
        ":store_link",
        ":tier",
        "//base:status_macros",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "eviction",
    srcs = ["eviction.cc"],
    hdrs = ["eviction.h"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "host_tier",
    srcs = ["host_tier.cc"],
    hdrs = ["host_tier.h"],
    deps = [
        ":block_pool",
        ":tier",
        "//kernels:block_mover",
        "//third_party:absl",
    ],
)

cc_library(
    name = "leased_pool",
    srcs = ["leased_pool.cc"],
    hdrs = ["leased_pool.h"],
    deps = [
        ":slot_allocator",
        ":slot_ranges",
        ":store_options",
        "//base:file_descriptor",
        "//base:secret",
        "//base:status_macros",
        "//kernels:gpu_driver",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)

cc_library(
    name = "local_link",
    srcs = ["local_link.cc"],
    hdrs = ["local_link.h"],
    deps = [
        ":store",
        ":store_link",
        ":store_options",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "metrics",
    srcs = ["metrics.cc"],
    hdrs = ["metrics.h"],
    deps = [
        "//monitoring:metrics",
        "//proto:kvstore",
    ],
)

cc_library(
    name = "prompt_tally",
    srcs = ["prompt_tally.cc"],
    hdrs = ["prompt_tally.h"],
    deps = [
        ":stripe",
        "//proto:cache",
    ],
)

cc_library(
    name = "server",
    srcs = ["server.cc"],
    hdrs = ["server.h"],
    deps = [
        ":side_socket",
        ":store",
        ":store_options",
        "//base:abstract_socket",
        "//base:grpc_status",
        "//base:status_macros",
        "//monitoring:log",
        "//proto:kvstore",
        "//proto:kvstore_grpc",
        "//third_party:absl",
        "//third_party:grpc",
    ],
)

cc_library(
    name = "side_socket",
    srcs = ["side_socket.cc"],
    hdrs = ["side_socket.h"],
    deps = [
        "//base:abstract_socket",
        "//base:file_descriptor",
        "//third_party:absl",
    ],
)

cc_library(
    name = "slot_allocator",
    srcs = ["slot_allocator.cc"],
    hdrs = ["slot_allocator.h"],
    deps = [
        ":stripe",
        "//third_party:absl",
    ],
)

cc_library(
    name = "slot_pool",
    srcs = ["slot_pool.cc"],
    hdrs = ["slot_pool.h"],
    deps = [
        ":slot_ranges",
        ":store_link",
        ":stripe",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "slot_ranges",
    srcs = ["slot_ranges.cc"],
    hdrs = ["slot_ranges.h"],
    deps = [
        ":stripe",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)

cc_library(
    name = "store",
    srcs = ["store.cc"],
    hdrs = ["store.h"],
    deps = [
        ":cache_folder",
        ":disk_cache",
        ":leased_pool",
        ":store_options",
        "//base:status_macros",
        "//base:system",
        "//kernels/cuda:loader",
        "//monitoring:log",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)

cc_library(
    name = "store_link",
    hdrs = ["store_link.h"],
    deps = [
        "//base:file_descriptor",
        "//proto:kvstore",
        "//third_party:absl",
    ],
)

cc_library(
    name = "store_options",
    hdrs = ["store_options.h"],
)

cc_library(
    name = "stripe",
    hdrs = ["stripe.h"],
    deps = [
        "//base:divide_up",
        "//base:prefix_hash",
    ],
)

cc_library(
    name = "test_cache",
    hdrs = ["test_cache.h"],
    testonly = True,
    deps = [
        ":block_cache",
        ":block_feed",
        ":local_link",
        ":store",
        "//base:status_macros",
        "//base:test_files",
        "//base:testing",
    ],
)

cc_library(
    name = "tier",
    hdrs = ["tier.h"],
    deps = [":stripe"],
)

cc_library(
    name = "tier_stack",
    srcs = ["tier_stack.cc"],
    hdrs = ["tier_stack.h"],
    deps = [
        ":block_pool",
        ":cache_options",
        ":disk_tier",
        ":host_tier",
        ":store_link",
        "//base:mapping",
        "//base:status_macros",
        "//kernels:gpu_driver",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "unruly_io",
    hdrs = ["unruly_io.h"],
    testonly = True,
    deps = [
        ":cache_options",
        ":disk_io",
    ],
)

cc_test(
    name = "block_cache_test",
    srcs = ["block_cache_test.cc"],
    tags = ["tsan"],
    deps = [
        ":block_cache",
        ":test_cache",
        ":unruly_io",
    ],
)

cc_test(
    name = "disk_cache_test",
    srcs = ["disk_cache_test.cc"],
    deps = [
        ":disk_format",
        ":test_cache",
    ],
)

cc_test(
    name = "server_test",
    srcs = ["server_test.cc"],
    deps = [
        ":client",
        ":server",
        ":side_socket",
        ":slot_ranges",
        "//base:mapping",
        "//base:secret",
        "//base:testing",
    ],
)

cc_test(
    name = "slot_allocator_test",
    srcs = ["slot_allocator_test.cc"],
    deps = [
        ":slot_allocator",
        "//base:testing",
    ],
)

cc_test(
    name = "disk_io_test",
    size = "small",
    srcs = ["disk_io_test.cc"],
    deps = [
        ":disk_io",
        "//base:file_descriptor",
        "//base:test_files",
        "//third_party:gtest",
    ],
)
