// Status assertions and the demo model, for tests.

#ifndef PSA_BASE_TESTING_H_
#define PSA_BASE_TESTING_H_

#include <cstdlib>
#include <string>

#include "base/status_macros.h"
#include "gmock/gmock.h"
#include "gtest/gtest.h"

namespace psa {

inline absl::Status StatusOf(const absl::Status& status) { return status; }
template <typename T>
absl::Status StatusOf(const absl::StatusOr<T>& result) {
  return result.status();
}

// Matches a Status or StatusOr that has `code` and a message containing `text`.
MATCHER_P2(FailsWith, code, text, "") {
  const absl::Status status = StatusOf(arg);
  *result_listener << "is " << status;
  return status.code() == code &&
         std::string(status.message()).find(text) != std::string::npos;
}

// Where tools/test put the demo model. A test that needs it fails without it.
inline std::string DemoModelPath() {
  const char* path = std::getenv("PSA_TEST_MODEL");
  return path != nullptr ? path : "PSA_TEST_MODEL is not set: use tools/test";
}

}  // namespace psa

#define PSA_ASSERT_OK(expression) \
  ASSERT_EQ(::psa::StatusOf(expression), absl::OkStatus())

#define PSA_ASSERT_OK_AND_ASSIGN(target, expression) \
  PSA_ASSERT_VIA(PSA_PASTE(psa_result_, __LINE__), target, expression)

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarations.
#define PSA_ASSERT_VIA(result, target, expression) \
  auto result = (expression);                      \
  PSA_ASSERT_OK(result);                           \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)

#endif  // PSA_BASE_TESTING_H_
