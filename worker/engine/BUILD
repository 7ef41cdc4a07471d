load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = [
    "//bench:__subpackages__",
    "//cli:__subpackages__",
    "//worker:__pkg__",
    "//worker/reference:__pkg__",
    "//worker/speculation:__pkg__",
])

cc_test(
    name = "cuda_engine_test",
    srcs = ["cuda_engine_test.cc"],
    # The stand-in is slow.
    timeout = "long",
    data = ["//kernels/cuda:library_if_any"],
    tags = ["noasan"],
    deps = [
        ":engine",
        "//base:testing",
        "//kernels:trial",
        "//kernels/cuda:test_gpu",
        "//kernels/cuda/stand_in",
        "//kvstore/client:local_link",
        "//model/testing:recorded_model",
        "//model/testing:tiny_model",
        "//proto:cache",
    ],
)

cc_test(
    name = "cuda_step_test",
    srcs = ["cuda_step_test.cc"],
    tags = ["noasan"],
    deps = [
        ":engine",
        ":gpu_budget",
        "//base:system",
        "//base:testing",
        "//kernels/cuda/stand_in",
        "//kvstore/client:local_link",
        "//model/testing:recorded_model",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "device",
    srcs = ["device.cc"],
    hdrs = ["device.h"],
    deps = [
        ":engine_options",
        ":gpu_budget",
        ":self_check",
        "//base:log",
        "//base:status_macros",
        "//kernels:backend",
        "//kernels/gpu:gpu_driver",
        "//kernels/cpu:cpu_backend",
        "//kernels/cuda:loader",
        "//kernels/reference:reference_backend",
        "//model",
        "//third_party:absl",
    ],
)

cc_test(
    name = "device_test",
    srcs = ["device_test.cc"],
    # AddressSanitizer cannot follow the stand-in's fibers.
    tags = ["noasan"],
    deps = [
        "//model/testing:recorded_model",
        ":device",
        ":gpu_budget",
        "//base:testing",
        "//kernels/cuda/stand_in",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "engine",
    srcs = ["engine.cc"],
    hdrs = ["engine.h"],
    deps = [
        ":device",
        ":engine_options",
        ":prefill_timing",
        "//base:check",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base/text:progress_bar",
        "//kernels:read_rule",
        "//kvstore/client:local_link",
        "//kvstore/client:store_link",
        "//model",
        "//proto:cache",
        "//third_party:absl",
        "//worker:batch",
        "//worker:step",
        "//worker/cache:block_manager",
        "//worker/cache:cache_layout",
        "//worker/cache:pool_budget",
        "//worker/layers",
        "//worker/sequence",
    ],
)

cc_library(
    name = "engine_options",
    srcs = ["engine_options.cc"],
    hdrs = ["engine_options.h"],
    deps = [
        "//base:status_macros",
        "//kernels:read_rule",
        "//kernels/gpu:gpu_driver",
        "//third_party:absl",
        "//worker/cache:cache_options",
        "//worker/cache:eviction",
    ],
)

cc_test(
    name = "engine_test",
    srcs = ["engine_test.cc"],
    deps = [
        ":engine",
        "//base:test_files",
        "//base:testing",
        "//kvstore/client:local_link",
        "//model/testing:tiny_model",
    ],
)

cc_test(
    name = "families_test",
    srcs = ["families_test.cc"],
    deps = [
        ":test_engine",
        "//base:test_files",
        "//model/testing:recorded_model",
        "//third_party:absl",
    ],
)

cc_library(
    name = "generation",
    srcs = ["generation.cc"],
    hdrs = ["generation.h"],
    deps = [
        "//base:status_macros",
        "//grammar:matcher",
        "//proto:worker",
        "//third_party:absl",
        "//worker:step",
        "//worker/sampling:sampler",
        "//worker/speculation:drafter",
    ],
)

cc_test(
    name = "layer_shapes_test",
    srcs = ["layer_shapes_test.cc"],
    deps = [
        ":engine",
        "//base:testing",
        "//kvstore/client:local_link",
        "//model/testing:altered_model",
        "//model/testing:tiny_model",
    ],
)

cc_library(
    name = "plan_runner",
    srcs = ["plan_runner.cc"],
    hdrs = ["plan_runner.h"],
    deps = [
        ":engine",
        ":generation",
        "//base:status_macros",
        "//grammar:matcher",
        "//proto:attention_options",
        "//proto:worker",
        "//third_party:absl",
        "//worker/sampling:sampler",
        "//worker/speculation:speculator",
    ],
)

cc_test(
    name = "plan_runner_test",
    srcs = ["plan_runner_test.cc"],
    deps = [
        ":plan_runner",
        "//base:test_files",
        "//base:testing",
        "//kvstore/client:local_link",
        "//model/testing:tiny_model",
        "//third_party:absl",
        "//third_party:protobuf",
    ],
)

cc_library(
    name = "gpu_budget",
    srcs = ["gpu_budget.cc"],
    hdrs = ["gpu_budget.h"],
    deps = [
        ":engine_options",
        "//base:divide_up",
        "//base:system",
        "//kernels:backend",
        "//kernels/kv:kv_block",
        "//model",
        "//third_party:absl",
        "//worker/layers",
    ],
)

cc_library(
    name = "prefill_timing",
    srcs = ["prefill_timing.cc"],
    hdrs = ["prefill_timing.h"],
    deps = [
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:trial",
        "//third_party:absl",
    ],
)

cc_library(
    name = "self_check",
    srcs = ["self_check.cc"],
    hdrs = ["self_check.h"],
    deps = [
        "//base:status_macros",
        "//kernels:backend",
        "//kernels:trial",
        "//kernels/cpu:cpu_backend",
        "//third_party:absl",
    ],
)

cc_library(
    name = "test_engine",
    hdrs = ["test_engine.h"],
    testonly = True,
    deps = [
        ":engine",
        "//base:testing",
        "//kvstore/client:local_link",
        "//model/testing:tiny_model",
        "//proto:cache",
    ],
)

cc_test(
    name = "progressive_prefill_test",
    srcs = ["progressive_prefill_test.cc"],
    tags = ["tsan"],
    deps = [
        ":test_engine",
        "//kernels:trial",
        "//worker/cache/tiers:unruly_io",
    ],
)

cc_test(
    name = "tiers_test",
    srcs = ["tiers_test.cc"],
    data = glob(["testdata/cache_v1/*"]),
    tags = ["tsan"],
    deps = [
        ":engine",
        ":test_engine",
        "//base:test_files",
        "//base:testing",
        "//kvstore/client:local_link",
        "//kvstore/format:stripe",
        "//model/testing:tiny_model",
        "//proto:cache",
        "//worker/cache/tiers:unruly_io",
    ],
)

cc_test(
    name = "transformers_reference_test",
    srcs = ["transformers_reference_test.cc"],
    data = glob(["testdata/*_logits.json"]),
    deps = [
        "//base:testing",
        "//model/testing:altered_model",
        "//model/testing:recorded_model",
        "//model/testing:tiny_model",
        "//third_party:absl",
        "//worker/reference:cases",
    ],
)

cc_test(
    name = "take_back_test",
    srcs = ["take_back_test.cc"],
    deps = [
        ":test_engine",
        "//kernels/cuda/stand_in",
        "//model/testing:recorded_model",
        "//third_party:absl",
    ],
)

cc_test(
    name = "reply_cache_test",
    srcs = ["reply_cache_test.cc"],
    deps = [
        ":test_engine",
        "//base:test_files",
        "//model/testing:recorded_model",
        "//third_party:absl",
    ],
)

cc_test(
    name = "speculation_test",
    srcs = ["speculation_test.cc"],
    deps = [
        ":plan_runner",
        ":test_engine",
        "//kernels/cuda/stand_in",
        "//model/testing:recorded_model",
        "//third_party:absl",
        "//worker/speculation:mtp_head",
        "//worker/speculation:small_model",
    ],
)
