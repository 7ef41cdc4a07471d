#ifndef PSA_BENCH_JSON_TEXT_H_
#define PSA_BENCH_JSON_TEXT_H_

#include <nlohmann/json.hpp>
#include <string>

namespace psa::bench {

// `value` as --json prints it. NaN is null, and bytes that are not UTF-8, as in
// an answer that was cut short, become U+FFFD.
inline std::string JsonText(const nlohmann::ordered_json& value) {
  return value.dump(2, ' ', /*ensure_ascii=*/false,
                    nlohmann::ordered_json::error_handler_t::replace) +
         "\n";
}

}  // namespace psa::bench

#endif  // PSA_BENCH_JSON_TEXT_H_
