#include "scheduler/http/props.h"

#include <optional>

#include "absl/strings/str_cat.h"
#include "base/text/json.h"
#include "base/version.h"

namespace psa::scheduler {
namespace {

// What a request gets for the fields that it leaves out. -1 stands for no
// limit.
Json DefaultParams(const v1::GetModelResponse& model) {
  const v1::SamplingOptions& sampling = model.default_sampling();
  const int64_t max_tokens =
      model.has_default_max_tokens() ? int64_t{model.default_max_tokens()} : -1;
  return {
      {"temperature", sampling.has_temperature() ? sampling.temperature() : 1},
      {"top_k", sampling.top_k()},
      {"top_p", sampling.has_top_p() ? sampling.top_p() : 1},
      {"min_p", sampling.min_p()},
      {"repeat_penalty",
       sampling.has_repetition_penalty() ? sampling.repetition_penalty() : 1},
      {"repeat_last_n",
       sampling.has_penalty_last_n() ? int64_t{sampling.penalty_last_n()} : -1},
      {"presence_penalty", sampling.presence_penalty()},
      {"frequency_penalty", sampling.frequency_penalty()},
      {"max_tokens", max_tokens},
      {"n_predict", max_tokens}};
}

}  // namespace

std::string PropsJson(const Api& api) {
  const v1::GetModelResponse model = api.GetModel();
  const auto spelling = [&](std::optional<int32_t> token) {
    return token ? std::string(api.tokenizer().Piece(*token)) : "";
  };
  return DumpJson(
      {{"default_generation_settings",
        {{"n_ctx", model.max_context()}, {"params", DefaultParams(model)}}},
       {"has_default_sampling", model.default_sampling().ByteSizeLong() > 0},
       {"total_slots", api.max_sequences()},
       {"model_alias", model.name()},
       // Clients show this as the name, and the server's paths are not theirs.
       {"model_path", model.name()},
       {"modalities", {{"vision", false}, {"audio", false}}},
       {"chat_template", std::string(api.chat_template())},
       {"bos_token", spelling(api.tokenizer().bos())},
       {"eos_token", spelling(api.tokenizer().eos())},
       {"build_info", absl::StrCat("psa ", kVersion)}});
}

}  // namespace psa::scheduler
