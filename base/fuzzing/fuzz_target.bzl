"""The rule for a fuzz target; base/fuzzing/target.h says what its source defines."""

load("//base/build:cc.bzl", "cc_library")

def fuzz_target(name, deps, data = []):
    """Builds NAME_fuzz.cc into a fuzzer and a test.

    NAME_fuzzer is for tools/fuzz. NAME_fuzz_test runs the seeds, and every input
    that is kept in findings/NAME/.
    """
    findings = "findings/" + name
    cc_library(
        name = name + "_fuzz",
        testonly = True,
        srcs = [name + "_fuzz.cc"],
        deps = deps + ["//base/fuzzing:target"],
        alwayslink = True,
    )
    native.cc_binary(
        name = name + "_fuzzer",
        testonly = True,
        tags = ["manual"],
        deps = [name + "_fuzz", "//base/fuzzing:libfuzzer"],
    )
    native.cc_test(
        name = name + "_fuzz_test",
        args = [native.package_name() + "/" + findings],
        data = data + native.glob([findings + "/*"]),
        deps = [name + "_fuzz", "//base/fuzzing:replay"],
    )
