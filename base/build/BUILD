load(":cc.bzl", "precompiled_header")

package(default_visibility = ["//visibility:public"])

# Bazel does not watch the system's files. As an input of every compilation, this
# keeps its disk cache from serving what an older compiler or header made.
cc_library(
    name = "versions",
    textual_hdrs = ["@packages//:build.txt"],
)

CORE = [
    "algorithm",
    "array",
    "atomic",
    "bit",
    "chrono",
    "cmath",
    "condition_variable",
    "deque",
    "filesystem",
    "fstream",
    "functional",
    "future",
    "list",
    "map",
    "memory",
    "mutex",
    "numeric",
    "optional",
    "random",
    "ranges",
    "set",
    "span",
    "string",
    "thread",
    "vector",
    "absl/container/btree_set.h",
    "absl/container/flat_hash_map.h",
    "absl/status/statusor.h",
    "absl/strings/escaping.h",
    "absl/strings/match.h",
    "absl/strings/numbers.h",
    "absl/strings/str_cat.h",
    "absl/strings/str_format.h",
    "absl/strings/str_join.h",
    "absl/strings/str_replace.h",
    "absl/strings/str_split.h",
    "google/protobuf/extension_set.h",
    "google/protobuf/generated_enum_reflection.h",
    "google/protobuf/map_entry.h",
    "google/protobuf/map_field_inl.h",
    "google/protobuf/message.h",
    "nlohmann/json.hpp",
]

precompiled_header(
    name = "core",
    headers = CORE,
    versions = ["@packages//:build.txt"],
)

precompiled_header(
    name = "grpc",
    headers = CORE + [
        "grpcpp/grpcpp.h",
        "grpcpp/generic/async_generic_service.h",
        "grpcpp/impl/codegen/proto_utils.h",
        "grpcpp/support/async_stream.h",
        "grpcpp/support/async_unary_call.h",
        "grpcpp/support/sync_stream.h",
    ],
    versions = ["@packages//:build.txt"],
)

precompiled_header(
    name = "test",
    # As .bazelrc has it for *_test.cc.
    copts = ["-O0"],
    headers = CORE + [
        "gmock/gmock.h",
        "gtest/gtest.h",
    ],
    versions = [
        "@packages//:build.txt",
        "@packages//:test.txt",
    ],
)
