load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "encode",
    srcs = ["encode.cc"],
    hdrs = ["encode.h"],
    visibility = ["//model:__subpackages__"],
    deps = [
        "//base:float16",
        "//base:tensor",
    ],
)

cc_test(
    name = "encode_test",
    size = "small",
    srcs = ["encode_test.cc"],
    data = ["testdata/encodings.json"],
    deps = [
        ":encode",
        "//base:prefix_hash",
        "//base:test_files",
        "//base:testing",
        "//base/text:json_field",
        "//kernels/weights:weight_codes",
        "//model/synthetic:tiny_model",
        "//third_party:absl",
    ],
)

cc_library(
    name = "quantization",
    hdrs = ["quantization.h"],
    visibility = ["//:model_users"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "quantized_copy",
    srcs = ["quantized_copy.cc"],
    hdrs = ["quantized_copy.h"],
    visibility = ["//:model_users"],
    deps = [
        ":quantization",
        ":recipe",
        ":weights_file",
        "//base:prefix_hash",
        "//base:status_macros",
        "//base:system",
        "//base/text:output_file",
        "//base/text:progress_bar",
        "//model",
        "//model/hub:cache_files",
        "//model/huggingface:open",
        "//third_party:absl",
    ],
)

cc_library(
    name = "recipe",
    srcs = ["recipe.cc"],
    hdrs = ["recipe.h"],
    deps = [
        ":quantization",
        "//base:divide_up",
        "//model:checkpoint",
        "//model:stored_tensor",
        "//model/gguf:head",
        "//third_party:absl",
    ],
)

cc_test(
    name = "recipe_test",
    size = "small",
    srcs = ["recipe_test.cc"],
    data = ["testdata/recipes.json"],
    deps = [
        ":recipe",
        "//base:test_files",
        "//base:testing",
        "//base/text:json_field",
    ],
)

cc_library(
    name = "weights_file",
    srcs = ["weights_file.cc"],
    hdrs = ["weights_file.h"],
    deps = [
        ":encode",
        ":quantization",
        ":recipe",
        "//base:divide_up",
        "//base:status_macros",
        "//base/text:json",
        "//model:checkpoint",
        "//model:errors",
        "//model/gguf:file",
        "//model/gguf:head",
        "//model/hub:cache_files",
        "//third_party:absl",
    ],
)
