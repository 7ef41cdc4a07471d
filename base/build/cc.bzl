"""Bazel's C++ rules, with the system's headers precompiled.

Parsing those headers would otherwise be over half of the build. A file must still
include what it uses: clang-tidy reads it without them.
"""

load("@bazel_tools//tools/cpp:toolchain_utils.bzl", "find_cpp_toolchain")

def _precompiled_header(ctx):
    toolchain = find_cpp_toolchain(ctx)
    features = cc_common.configure_features(ctx = ctx, cc_toolchain = toolchain)
    output = ctx.actions.declare_file(ctx.label.name + ".pch")

    # Clang takes the result only with the flags that made it.
    flags = cc_common.get_memory_inefficient_command_line(
        feature_configuration = features,
        action_name = "c++-compile",
        variables = cc_common.create_compile_variables(
            feature_configuration = features,
            cc_toolchain = toolchain,
            user_compile_flags = ctx.fragments.cpp.copts + ctx.attr.copts,
            use_pic = True,
        ),
    )
    arguments = ctx.actions.args().add_all(flags)
    arguments.add_all(ctx.attr.headers, before_each = "-include")
    arguments.add_all(["-fpch-instantiate-templates", "-Xclang", "-fno-pch-timestamp"])
    arguments.add_all(["-x", "c++-header", "-", "-o", output])
    ctx.actions.run_shell(
        command = 'exec "$@" </dev/null',
        arguments = [toolchain.compiler_executable, arguments],
        inputs = ctx.files.versions,
        outputs = [output],
        # Keeps the sandbox's path out of the result.
        env = {"PWD": "/proc/self/cwd"},
        mnemonic = "PrecompileHeader",
    )
    context = cc_common.create_compilation_context(headers = depset([output]))
    return [DefaultInfo(files = depset([output])), CcInfo(compilation_context = context)]

precompiled_header = rule(
    implementation = _precompiled_header,
    attrs = {
        "copts": attr.string_list(),
        "headers": attr.string_list(),
        # Files that change whenever the headers do.
        "versions": attr.label_list(allow_files = True),
        "_cc_toolchain": attr.label(default = "@bazel_tools//tools/cpp:current_cc_toolchain"),
    },
    fragments = ["cpp"],
)

def _choose_header(srcs, deps):
    if any([src.endswith("_test.cc") for src in srcs]):
        return "test"
    if any([dep.endswith("grpc") or ":grpc_reflection" in dep for dep in deps]):
        return "grpc"
    return "core"

def _define(native_rule, srcs = [], deps = [], copts = [], precompiled = True, **attributes):
    """`precompiled = False` is for sources whose flags differ from the usual ones."""
    deps = deps + ["//base/build:versions"]
    if srcs and precompiled:
        header = _choose_header(srcs, deps)
        deps = deps + ["//base/build:" + header]
        copts = copts + ["-include-pch", "$(BINDIR)/base/build/%s.pch" % header]
    native_rule(srcs = srcs, deps = deps, copts = copts, **attributes)

def cc_binary(**attributes):
    _define(native.cc_binary, **attributes)

def cc_library(**attributes):
    _define(native.cc_library, **attributes)

def cc_test(deps = [], **attributes):
    _define(native.cc_test, deps = deps + ["//base:enable_checks"], **attributes)
