load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//model:__subpackages__"])

cc_library(
    name = "cache_files",
    srcs = ["cache_files.cc"],
    hdrs = ["cache_files.h"],
    deps = [
        "//base:file_descriptor",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//third_party:absl",
    ],
)

cc_test(
    name = "cache_files_test",
    size = "small",
    srcs = ["cache_files_test.cc"],
    deps = [
        ":cache_files",
        "//base:test_files",
        "//base:testing",
    ],
)

cc_library(
    name = "download",
    srcs = ["download.cc"],
    hdrs = ["download.h"],
    deps = [
        ":cache_files",
        ":http",
        ":listing",
        "//base:status_macros",
        "//base:system",
        "//third_party:absl",
        "//third_party:crypto",
    ],
)

cc_library(
    name = "fetch",
    srcs = ["fetch.cc"],
    hdrs = ["fetch.h"],
    visibility = ["//:model_users"],
    deps = [
        ":download",
        ":file_choice",
        ":name",
        ":repo_cache",
        "//base:log",
        "//base:status_macros",
        "//base:system",
        "//base/text:json_field",
        "//base/text:progress_bar",
        "//base/text:text_file",
        "//model:errors",
        "//model/gguf:open",
        "//model/huggingface:config",
        "//model/huggingface:open",
        "//third_party:absl",
    ],
)

cc_library(
    name = "file_choice",
    srcs = ["file_choice.cc"],
    hdrs = ["file_choice.h"],
    deps = [
        ":listing",
        "//base:status_macros",
        "//model:errors",
        "//model/gguf:open",
        "//model/huggingface:open",
        "//model/quantize:quantization",
        "//third_party:absl",
    ],
)

cc_library(
    name = "http",
    srcs = ["http.cc"],
    hdrs = ["http.h"],
    deps = [
        ":settings",
        "//base:status_macros",
        "//base:version",
        "//model:errors",
        "//third_party:absl",
        "//third_party:curl",
    ],
)

cc_library(
    name = "inventory",
    srcs = ["inventory.cc"],
    hdrs = ["inventory.h"],
    visibility = ["//:model_users"],
    deps = [
        ":repo_cache",
        "//model/gguf:open",
        "//third_party:absl",
    ],
)

cc_library(
    name = "listing",
    srcs = ["listing.cc"],
    hdrs = ["listing.h"],
    deps = [
        ":http",
        "//base:status_macros",
        "//base/text:json_field",
        "//model:errors",
        "//third_party:absl",
    ],
)

cc_library(
    name = "name",
    srcs = ["name.cc"],
    hdrs = ["name.h"],
    visibility = ["//:model_users"],
    deps = ["//third_party:absl"],
)

cc_library(
    name = "repo_cache",
    srcs = ["repo_cache.cc"],
    hdrs = ["repo_cache.h"],
    deps = [
        ":listing",
        "//base:status_macros",
        "//third_party:absl",
    ],
)

cc_library(
    name = "settings",
    srcs = ["settings.cc"],
    hdrs = ["settings.h"],
    visibility = ["//:model_users"],
    deps = [
        "//base:status_macros",
        "//base:system",
        "//base/text:text_file",
        "//model:errors",
        "//third_party:absl",
    ],
)
