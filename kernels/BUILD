package(default_visibility = ["//:kernels_users"])

cc_library(
    name = "attention_settings",
    hdrs = ["attention_settings.h"],
    deps = ["//third_party:absl"],
)
