load("//base/build:cc.bzl", "cc_binary")

cc_binary(
    name = "write_tiny_model",
    testonly = True,
    srcs = ["write_tiny_model.cc"],
    deps = [
        "//base:test_files",
        "//model/testing:recorded_model",
        "//model/testing:tiny_model",
        "//third_party:absl",
    ],
)
