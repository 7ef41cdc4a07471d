#include "base/check.h"

namespace psa {
namespace {

[[maybe_unused]] const bool kEnabled = checks_enabled = true;

}  // namespace
}  // namespace psa
