load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:worker_users"])

cc_library(
    name = "batch",
    hdrs = ["batch.h"],
    deps = [
        ":kv_cache",
        ":step",
    ],
)

cc_library(
    name = "cache_layout",
    srcs = ["cache_layout.cc"],
    hdrs = ["cache_layout.h"],
    deps = [
        ":pool_budget",
        "//base:divide_up",
        "//kernels:kv_block",
        "//kernels:summary",
        "//kvstore:block_pool",
        "//model:config",
    ],
)

cc_library(
    name = "cached_attention",
    srcs = ["cached_attention.cc"],
    hdrs = ["cached_attention.h"],
    deps = [
        ":batch",
        ":decode_pipeline",
        ":scan_pipeline",
        "//base:status_macros",
        "//kernels:backend",
        "//kvstore:block_feed",
    ],
)

cc_library(
    name = "decode_pipeline",
    srcs = ["decode_pipeline.cc"],
    hdrs = ["decode_pipeline.h"],
    deps = [
        ":batch",
        "//base:status_macros",
        "//kernels:backend",
        "//kvstore:block_feed",
    ],
)

cc_library(
    name = "device",
    srcs = ["device.cc"],
    hdrs = ["device.h"],
    deps = [
        ":engine_options",
        ":self_check",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:gpu_driver",
        "//kernels/cpu:cpu_backend",
        "//kernels/cuda:loader",
        "//kernels/reference:reference_backend",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_test(
    name = "cuda_engine_test",
    srcs = ["cuda_engine_test.cc"],
    data = ["//kernels/cuda:library_if_any"],
    tags = ["noasan"],
    deps = [
        ":engine",
        "//base:testing",
        "//kernels:trial",
        "//kernels/cuda:loader",
        "//kernels/cuda:test_gpu",
        "//kernels/cuda/stand_in",
        "//kvstore:local_link",
        "//model/testing:tiny_model",
        "//proto:cache",
    ],
)

cc_test(
    name = "device_test",
    srcs = ["device_test.cc"],
    # AddressSanitizer cannot follow the stand-in's fibers.
    tags = ["noasan"],
    deps = [
        ":device",
        "//base:testing",
        "//kernels/cuda/stand_in",
    ],
)

cc_library(
    name = "device_weights",
    srcs = ["device_weights.cc"],
    hdrs = ["device_weights.h"],
    deps = [
        "//base:prefix_hash",
        "//base:status_macros",
        "//kernels:backend",
        "//model",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)

cc_library(
    name = "engine",
    srcs = ["engine.cc"],
    hdrs = ["engine.h"],
    deps = [
        ":batch",
        ":cache_layout",
        ":device",
        ":engine_options",
        ":kv_cache",
        ":pool_budget",
        ":step",
        ":transformer",
        "//base:status_macros",
        "//base:system",
        "//kernels:attention_settings",
        "//kvstore:block_cache",
        "//kvstore:local_link",
        "//model",
        "//monitoring:log",
        "//third_party:absl",
    ],
)

cc_library(
    name = "engine_options",
    srcs = ["engine_options.cc"],
    hdrs = ["engine_options.h"],
    deps = [
        "//base:status_macros",
        "//kernels:attention_settings",
        "//kvstore:cache_options",
        "//kvstore:eviction",
        "//third_party:absl",
    ],
)

cc_test(
    name = "engine_test",
    srcs = ["engine_test.cc"],
    deps = [
        ":engine",
        "//base:test_files",
        "//base:testing",
        "//kvstore:local_link",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "kv_cache",
    srcs = ["kv_cache.cc"],
    hdrs = ["kv_cache.h"],
    deps = [
        ":cache_layout",
        ":prefix_chain",
        ":step",
        "//base:divide_up",
        "//base:status_macros",
        "//kernels:attention_settings",
        "//kernels:kv_block",
        "//kernels:summary",
        "//kvstore:block_cache",
    ],
)

cc_library(
    name = "metrics",
    srcs = ["metrics.cc"],
    hdrs = ["metrics.h"],
    deps = [
        "//monitoring:metrics",
        "//proto:worker",
    ],
)

cc_library(
    name = "plan_runner",
    srcs = ["plan_runner.cc"],
    hdrs = ["plan_runner.h"],
    deps = [
        ":engine",
        ":sampler",
        "//base:status_macros",
        "//proto:worker",
        "//third_party:absl",
    ],
)

cc_test(
    name = "plan_runner_test",
    srcs = ["plan_runner_test.cc"],
    deps = [
        ":plan_runner",
        "//base:test_files",
        "//base:testing",
        "//kvstore:local_link",
        "//model/testing:tiny_model",
        "//third_party:absl",
        "//third_party:protobuf",
    ],
)

cc_library(
    name = "pool_budget",
    hdrs = ["pool_budget.h"],
)

cc_library(
    name = "prefix_chain",
    srcs = ["prefix_chain.cc"],
    hdrs = ["prefix_chain.h"],
    deps = [
        ":cache_layout",
        "//base:prefix_hash",
        "//base:status_macros",
        "//kvstore:block_cache",
        "//third_party:absl",
    ],
)

cc_library(
    name = "sampler",
    srcs = ["sampler.cc"],
    hdrs = ["sampler.h"],
    deps = [
        "//kernels:quick_math",
        "//proto:decoding",
        "//third_party:absl",
    ],
)

cc_test(
    name = "sampler_test",
    srcs = ["sampler_test.cc"],
    deps = [
        ":sampler",
        "//base:testing",
        "//third_party:protobuf",
    ],
)

cc_library(
    name = "scan_pipeline",
    srcs = ["scan_pipeline.cc"],
    hdrs = ["scan_pipeline.h"],
    deps = [
        ":batch",
        "//kernels:backend",
        "//kvstore:block_feed",
    ],
)

cc_library(
    name = "scheduler_link",
    srcs = ["scheduler_link.cc"],
    hdrs = ["scheduler_link.h"],
    deps = [
        ":engine",
        ":metrics",
        ":plan_runner",
        "//base:abstract_socket",
        "//base:grpc_channel",
        "//base:grpc_status",
        "//base:status_macros",
        "//base:tls",
        "//monitoring:log",
        "//proto:worker_grpc",
    ],
)

cc_library(
    name = "self_check",
    srcs = ["self_check.cc"],
    hdrs = ["self_check.h"],
    deps = [
        "//base:status_macros",
        "//kernels:trial",
        "//kernels/cpu:cpu_backend",
    ],
)

cc_library(
    name = "step",
    hdrs = ["step.h"],
    deps = ["//third_party:absl"],
)

cc_test(
    name = "tiers_test",
    srcs = ["tiers_test.cc"],
    data = glob(["testdata/cache_v1/*"]),
    tags = ["tsan"],
    deps = [
        ":engine",
        "//base:test_files",
        "//base:testing",
        "//kvstore:local_link",
        "//kvstore:stripe",
        "//kvstore:unruly_io",
        "//model/testing:tiny_model",
        "//proto:cache",
    ],
)

cc_library(
    name = "transformer",
    srcs = ["transformer.cc"],
    hdrs = ["transformer.h"],
    deps = [
        ":batch",
        ":cached_attention",
        ":device_weights",
        ":embedding_table",
        ":engine_options",
        "//base:status_macros",
        "//kernels:backend",
        "//model",
        "//third_party:absl",
    ],
)

cc_test(
    name = "transformers_reference_test",
    srcs = ["transformers_reference_test.cc"],
    data = glob(["testdata/*_logits.json"]),
    deps = [
        "//base:testing",
        "//model/testing:tiny_model",
        "//worker/reference:cases",
    ],
)

cc_library(
    name = "embedding_table",
    srcs = ["embedding_table.cc"],
    hdrs = ["embedding_table.h"],
    deps = [
        "//base:status_macros",
        "//kernels:weight_codes",
        "//model",
        "//model:errors",
        "//third_party:absl",
        "//third_party:xxhash",
    ],
)
