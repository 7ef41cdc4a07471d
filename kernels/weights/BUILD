load("//base/build:cc.bzl", "cc_library", "cc_test")

package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "iq_grids",
    hdrs = ["iq_grids.h"],
)

cc_library(
    name = "weight_codes",
    srcs = ["weight_codes.cc"],
    hdrs = ["weight_codes.h"],
    deps = [
        ":iq_grids",
        "//base:float16",
        "//base:tensor",
    ],
)

cc_test(
    name = "weight_codes_test",
    srcs = ["weight_codes_test.cc"],
    data = ["testdata/dequantized.txt"],
    deps = [
        ":weight_codes",
        "//third_party:absl",
        "//third_party:gtest",
    ],
)
