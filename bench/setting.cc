#include "bench/setting.h"

#include <algorithm>
#include <cmath>
#include <optional>
#include <set>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "base/status_macros.h"
#include "base/text/json.h"
#include "kernels/kv/kv_block.h"
#include "kernels/kv/summary.h"

namespace psa::bench {
namespace {

enum class Knob { kNone, kThreshold, kError, kBlocks, kGap };

struct Mode {
  AttentionMode mode;
  Knob knob;
  bool uses_summary;
};

constexpr Mode kModes[] = {
    {AttentionMode::kDense, Knob::kNone, false},
    {AttentionMode::kProgressive, Knob::kThreshold, true},
    {AttentionMode::kTopK, Knob::kBlocks, true},
    {AttentionMode::kSinkWindow, Knob::kBlocks, false},
    {AttentionMode::kScoreGap, Knob::kGap, false},
};

// Settings spell progressive attention with a maximum error as a rule of its
// own.
constexpr absl::string_view kErrorRule = "max-error";
constexpr Mode kErrorMode = {AttentionMode::kProgressive, Knob::kError, false};

const Mode& ModeOf(const Setting& setting) {
  if (setting.attention.mode == AttentionMode::kProgressive &&
      setting.attention.max_error > 0)
    return kErrorMode;
  return *std::ranges::find(kModes, setting.attention.mode, &Mode::mode);
}

std::vector<std::string> Expand(const std::string& spec) {
  if (spec != "default" && spec != "all") return {spec};
  const bool all = spec == "all";
  const std::string ladder = "6%,12%,25%,50%,75%,90%";
  std::vector<std::string> specs = {
      all ? "progressive:sketch:0.7,0.8,0.9,0.95,0.98,0.99,0.995"
          : "progressive:sketch:0.9,0.95,0.98",
      all ? "progressive:cuboid-mean:0.9,0.95,0.98,0.99,0.998,0.9995"
          : "progressive:cuboid-mean:0.95,0.98",
      "topk:cuboid-mean:" + (all ? ladder : "12%,25%,50%,75%,90%")};
  for (const std::string& summary : kernels::SummaryNames()) {
    specs.push_back(absl::StrCat("topk:", summary, ":", all ? ladder : "25%"));
  }
  specs.push_back(all ? "score-gap:3,4,5,6,8,10" : "score-gap:5");
  specs.push_back("sink-window:" + (all ? ladder : "25%"));
  return specs;
}

absl::Status SetValue(Knob knob, absl::string_view value, Setting& setting) {
  AttentionSettings& attention = setting.attention;
  if (knob == Knob::kBlocks && absl::ConsumeSuffix(&value, "%")) {
    double percent = 0;
    if (!absl::SimpleAtod(value, &percent) ||
        !(percent > 0 && percent <= 100)) {
      return absl::InvalidArgumentError("a share must lie in (0%, 100%]");
    }
    setting.block_share = percent / 100;
  } else if (knob == Knob::kBlocks) {
    if (!absl::SimpleAtoi(value, &attention.top_k_blocks)) {
      return absl::InvalidArgumentError(
          "blocks are a count, or a share such as 25%");
    }
  } else if (knob == Knob::kError) {
    if (!absl::SimpleAtod(value, &attention.max_error) ||
        attention.max_error == 0)
      return absl::InvalidArgumentError("an error is a number above 0");
  } else if (knob == Knob::kGap
                 ? !absl::SimpleAtof(value, &attention.score_gap)
                 : !absl::SimpleAtod(value, &attention.threshold)) {
    return absl::InvalidArgumentError(
        absl::StrCat("\"", value, "\" is not a number"));
  }
  return kernels::Validate(attention);
}

absl::StatusOr<std::vector<Setting>> ParseDecode(
    const std::string& spec, const AttentionSettings& flags) {
  const std::vector<std::string> parts = absl::StrSplit(spec, ':');
  const auto named = ParseAttentionMode(parts[0], AttentionMode::kScoreGap);
  if (!named && parts[0] != kErrorRule) {
    return absl::InvalidArgumentError(
        absl::StrCat("it must begin with ", kErrorRule, ", ",
                     AttentionModeChoices(AttentionMode::kScoreGap),
                     ", or be default or all"));
  }
  const Mode* mode =
      named ? std::ranges::find(kModes, *named, &Mode::mode) : &kErrorMode;
  Setting base{.attention = {.mode = mode->mode,
                             .summary = flags.summary,
                             .whole_blocks = flags.whole_blocks}};
  if (mode->knob == Knob::kNone) {
    if (parts.size() > 1) return absl::InvalidArgumentError("it has no value");
    return std::vector<Setting>{base};
  }
  if (mode->uses_summary && parts.size() == 3) {
    base.attention.summary = parts[1];
  } else if (parts.size() != 2) {
    return absl::InvalidArgumentError(
        absl::StrCat("write ", parts[0], mode->uses_summary ? "[:SUMMARY]" : "",
                     ":VALUE,..."));
  }
  std::vector<Setting> settings;
  for (const absl::string_view value : absl::StrSplit(parts.back(), ',')) {
    PSA_RETURN_IF_ERROR(
        SetValue(mode->knob, value, settings.emplace_back(base)));
  }
  return settings;
}

// `own` is what follows the spec's "@", if it has one.
absl::Status SetPrefill(std::optional<absl::string_view> own,
                        const AttentionSettings& flags, Setting& setting) {
  AttentionSettings& attention = setting.attention;
  attention.prefill_threshold = flags.prefill_threshold;
  if (!own) {
    // A rule that ranks by another summary has no sketches to prefill with.
    if (!setting.IsDense() && attention.summary == "sketch")
      attention.prefill = flags.prefill;
    return absl::OkStatus();
  }
  attention.prefill =
      own == "exact" ? PrefillMode::kExact : PrefillMode::kProgressive;
  if (own != "exact" && !absl::SimpleAtod(*own, &attention.prefill_threshold))
    return absl::InvalidArgumentError("exact or a threshold must follow the @");
  setting.names_prefill = !setting.IsDense();
  return kernels::Validate(attention);
}

absl::StatusOr<std::vector<Setting>> ParseSpec(const std::string& spec,
                                               const AttentionSettings& flags) {
  const size_t at = spec.find('@');
  std::optional<absl::string_view> prefill;
  if (at != std::string::npos) prefill = absl::string_view(spec).substr(at + 1);
  PSA_ASSIGN_OR_RETURN(std::vector<Setting> settings,
                       ParseDecode(spec.substr(0, at), flags));
  for (Setting& setting : settings)
    PSA_RETURN_IF_ERROR(SetPrefill(prefill, flags, setting));
  return settings;
}

std::string DecodeRule(const Setting& setting) {
  if (ModeOf(setting).knob == Knob::kError) return std::string(kErrorRule);
  return AttentionModeName(setting.attention.mode) +
         (ModeOf(setting).uses_summary ? ":" + setting.attention.summary : "");
}

std::string KnobSuffix(const Setting& setting) {
  const AttentionSettings& attention = setting.attention;
  switch (ModeOf(setting).knob) {
    case Knob::kThreshold:
      return absl::StrCat(":", attention.threshold);
    case Knob::kError:
      return absl::StrCat(":", attention.max_error);
    case Knob::kBlocks:
      return setting.block_share > 0
                 ? absl::StrCat(":", 100 * setting.block_share, "%")
                 : absl::StrCat(":", attention.top_k_blocks);
    case Knob::kGap:
      return absl::StrCat(":", attention.score_gap);
    case Knob::kNone:
      break;
  }
  return "";
}

std::string PrefillSuffix(const Setting& setting) {
  if (!setting.names_prefill) return "";
  return setting.attention.PrefillsProgressively()
             ? absl::StrCat("@", setting.attention.prefill_threshold)
             : "@exact";
}

}  // namespace

AttentionSettings Setting::ForPrompt(int tokens) const {
  AttentionSettings result = attention;
  if (block_share > 0) {
    const int blocks = tokens / kernels::kBlockTokens;
    result.top_k_blocks = std::max<int>(2, std::lround(block_share * blocks));
  }
  return result;
}

std::string Setting::Rule() const {
  return DecodeRule(*this) + PrefillSuffix(*this);
}

std::string Setting::Name() const {
  return DecodeRule(*this) + KnobSuffix(*this) + PrefillSuffix(*this);
}

std::string Setting::PrefillName() const {
  return attention.PrefillsProgressively()
             ? absl::StrCat("progressive:", attention.prefill_threshold)
             : "exact";
}

std::string Setting::Flags(int tokens) const {
  const AttentionSettings own = ForPrompt(tokens), usual;
  AttentionSettings automatic = own;
  automatic.prefill = PrefillMode::kAuto;
  const bool progressive = own.PrefillsProgressively();
  const Mode& mode = ModeOf(*this);
  std::vector<std::string> flags;
  const auto add = [&](bool needed, const auto&... words) {
    if (needed) flags.push_back(absl::StrCat(words...));
  };
  add(own.mode != usual.mode, "--attention ", AttentionModeName(own.mode));
  add(mode.uses_summary && own.summary != usual.summary, "--summary ",
      own.summary);
  add(mode.knob == Knob::kThreshold && own.threshold != usual.threshold,
      "--threshold ", own.threshold);
  add(mode.knob == Knob::kError, "--max-error ", own.max_error);
  add(mode.mode == AttentionMode::kProgressive && own.whole_blocks,
      "--whole-blocks");
  add(mode.knob == Knob::kBlocks, "--top-k-blocks ", own.top_k_blocks);
  add(progressive != automatic.PrefillsProgressively(), "--prefill ",
      progressive ? "progressive" : "exact");
  add(progressive && own.prefill_threshold != usual.prefill_threshold,
      "--prefill-threshold ", own.prefill_threshold);
  return absl::StrJoin(flags, " ");
}

Setting SettingOfFlags(const AttentionSettings& flags) {
  // Without its prefill in its name, this would pass for the dense baseline.
  return {.attention = flags,
          .names_prefill = flags.mode == AttentionMode::kDense &&
                           flags.PrefillsProgressively()};
}

absl::StatusOr<std::vector<Setting>> ParseSettings(
    const std::vector<std::string>& specs, const AttentionSettings& extra) {
  std::vector<Setting> settings;
  std::set<std::string> names;
  const auto add = [&](const Setting& setting) {
    if (names.insert(setting.Name()).second) settings.push_back(setting);
  };
  add({.attention = {.mode = AttentionMode::kDense}});
  for (const std::string& given : specs) {
    for (const std::string& spec : Expand(given)) {
      const auto parsed = ParseSpec(spec, extra);
      if (!parsed.ok()) {
        return absl::InvalidArgumentError(absl::StrCat(
            "setting \"", spec, "\": ", parsed.status().message()));
      }
      std::ranges::for_each(*parsed, add);
    }
  }
  add(SettingOfFlags(extra));
  if (settings.size() > kMaxSettings) {
    return absl::InvalidArgumentError(absl::StrCat(
        settings.size(), " settings are given; the most is ", kMaxSettings));
  }
  return settings;
}

Json ToJson(const Setting& setting) {
  const Mode& mode = ModeOf(setting);
  const AttentionSettings& attention = setting.attention;
  const auto only_if = [](bool used, const Json& value) {
    return used ? value : Json();
  };
  const bool by_share = setting.block_share > 0;
  return {
      {"setting", setting.Name()},
      {"mode", AttentionModeName(mode.mode)},
      {"summary", only_if(mode.uses_summary || mode.knob == Knob::kError,
                          attention.summary)},
      {"threshold",
       only_if(mode.knob == Knob::kThreshold, attention.threshold)},
      {"max_error", only_if(mode.knob == Knob::kError, attention.max_error)},
      {"top_k_blocks", only_if(mode.knob == Knob::kBlocks && !by_share,
                               attention.top_k_blocks)},
      {"top_k_share", only_if(by_share, setting.block_share)},
      {"score_gap", only_if(mode.knob == Knob::kGap, attention.score_gap)},
      {"default", setting.IsDefault()},
  };
}

}  // namespace psa::bench
