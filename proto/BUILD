load("//base/build:cc.bzl", "cc_library")
load("//third_party:system.bzl", "cc_proto")

package(default_visibility = ["//:proto_users"])

cc_proto(
    name = "cache",
    src = "psa/v1/cache.proto",
)

cc_proto(
    name = "decoding",
    src = "psa/v1/decoding.proto",
)

cc_proto(
    name = "generation",
    src = "psa/v1/generation.proto",
    service = True,
    deps = [":decoding"],
)

cc_proto(
    name = "kvstore",
    src = "psa/v1/kvstore.proto",
    service = True,
    deps = [":cache"],
)

cc_proto(
    name = "worker",
    src = "psa/v1/worker.proto",
    service = True,
    deps = [
        ":cache",
        ":decoding",
    ],
)

cc_proto(
    name = "admin",
    src = "psa/v1/admin.proto",
    service = True,
    deps = [":cache"],
)

cc_library(
    name = "attention_options",
    srcs = ["attention_options.cc"],
    hdrs = ["attention_options.h"],
    deps = [
        ":worker",
        "//base:attention_settings",
    ],
)
