package(default_visibility = ["//:kvstore_users"])

cc_library(
    name = "client",
    srcs = ["client.cc"],
    hdrs = ["client.h"],
    deps = [
        ":side_socket",
        ":slot_ranges",
        ":slot_source",
        "//base:grpc_status",
        "//base:local_channel",
        "//base:mapping",
        "//base:status_macros",
        "//proto:kvstore_grpc",
    ],
)

cc_library(
    name = "leased_pool",
    srcs = ["leased_pool.cc"],
    hdrs = ["leased_pool.h"],
    deps = [
        ":slot_allocator",
        ":slot_ranges",
        "//base:file_descriptor",
        "//base:secret",
        "//base:status_macros",
        "//proto:kvstore",
    ],
)

cc_library(
    name = "local_slot_source",
    srcs = ["local_slot_source.cc"],
    hdrs = ["local_slot_source.h"],
    deps = [
        ":slot_allocator",
        ":slot_source",
        "//base:mapping",
        "//base:status_macros",
    ],
)

cc_library(
    name = "server",
    srcs = ["server.cc"],
    hdrs = ["server.h"],
    deps = [
        ":leased_pool",
        ":side_socket",
        "//base:grpc_status",
        "//base:status_macros",
        "//monitoring:log",
        "//proto:kvstore_grpc",
    ],
)

cc_library(
    name = "side_socket",
    srcs = ["side_socket.cc"],
    hdrs = ["side_socket.h"],
    deps = [
        "//base:file_descriptor",
        "//base:status_macros",
    ],
)

cc_library(
    name = "slot_allocator",
    srcs = ["slot_allocator.cc"],
    hdrs = ["slot_allocator.h"],
    deps = [
        ":slot_source",
        "//base:system",
    ],
)

cc_library(
    name = "slot_ranges",
    srcs = ["slot_ranges.cc"],
    hdrs = ["slot_ranges.h"],
    deps = [
        ":slot_source",
        "//proto:kvstore",
    ],
)

cc_library(
    name = "slot_source",
    hdrs = ["slot_source.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "server_test",
    srcs = ["server_test.cc"],
    deps = [
        ":client",
        ":server",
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
