package(
    default_testonly = True,
    default_visibility = ["//:model_users"],
)

cc_binary(
    name = "probe",
    srcs = ["probe.cc"],
    deps = [
        "//base:status_macros",
        "//model",
        "//model:chat_template",
        "//third_party:absl",
        "//third_party:json",
    ],
)
