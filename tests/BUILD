load("//base/build:cc.bzl", "cc_binary")

cc_binary(
    name = "write_tiny_model",
    testonly = True,
    srcs = ["write_tiny_model.cc"],
    deps = ["//model/testing:tiny_model"],
)
