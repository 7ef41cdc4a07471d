#include "kernels/cuda/loader.h"

#include <dlfcn.h>

#include <filesystem>
#include <system_error>

#include "absl/strings/str_cat.h"

namespace psa::kernels {
namespace {

constexpr char kLibrary[] = "libpsa_cuda.so";

absl::StatusOr<GpuDriver*> FindAndLoad() {
  // Asked first, since loading cuBLAS is slow and would be in vain.
  if (!HasNvidiaDriver()) {
    return absl::NotFoundError(
        absl::StrCat("no NVIDIA driver is installed (", dlerror(), ")"));
  }
  std::error_code error;
  const std::filesystem::path folder =
      std::filesystem::read_symlink("/proc/self/exe", error).parent_path();
  if (error) {
    return absl::FailedPreconditionError(
        absl::StrCat("cannot find this program's folder: ", error.message()));
  }
  for (const char* place : {".", "../lib/psa", "../kernels/cuda"}) {
    const std::filesystem::path path = folder / place / kLibrary;
    if (std::filesystem::exists(path, error)) return LoadCudaLibrary(path);
  }
  return absl::FailedPreconditionError(absl::StrCat(
      kLibrary, " is neither in ", folder.string(),
      " nor in ../lib/psa; with the CUDA toolkit installed, `bazel build "
      "//kernels/cuda:libpsa_cuda.so` makes it"));
}

}  // namespace

bool HasNvidiaDriver() {
  return dlopen("libcuda.so.1", RTLD_LAZY | RTLD_LOCAL) != nullptr;
}

absl::StatusOr<GpuDriver*> LoadCudaLibrary(const std::string& path) {
  void* const library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) {
    return absl::FailedPreconditionError(
        absl::StrCat("cannot load the CUDA back end: ", dlerror()));
  }
  void* const entry = dlsym(library, "PsaCudaDriver3");
  if (entry == nullptr) {
    return absl::FailedPreconditionError(
        absl::StrCat(path, " was not built with this version of psa"));
  }
  return reinterpret_cast<decltype(&PsaCudaDriver3)>(entry)();
}

absl::StatusOr<GpuDriver*> LoadCudaDriver() {
  static const auto* const driver =
      new absl::StatusOr<GpuDriver*>(FindAndLoad());
  return *driver;
}

}  // namespace psa::kernels
