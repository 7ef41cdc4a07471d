#include "bench/dataset.h"

#include <algorithm>
#include <filesystem>
#include <map>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/text/json.h"

namespace psa::bench {
namespace {

// One line of a JSONL file.
struct Record {
  std::string dataset;
  const Task* task = nullptr;
  Case item;
  // Cases that weigh more come first.
  size_t weight = 0;
  int line = 0;
};

absl::StatusOr<std::string> Text(const Json& object, const char* key) {
  const auto found = object.find(key);
  if (found == object.end() || !found->is_string()) {
    return absl::InvalidArgumentError(
        absl::StrCat("\"", key, "\" is missing or is not a string"));
  }
  return found->get<std::string>();
}

bool Has(const Json& object, const char* key) {
  return object.contains(key) && !object[key].is_null();
}

// A list that is absent is empty.
absl::StatusOr<const Json*> List(const Json& object, const char* key) {
  static const Json* const kEmpty = new Json(Json::array());
  if (!Has(object, key)) return kEmpty;
  if (!object[key].is_array()) {
    return absl::InvalidArgumentError(
        absl::StrCat("\"", key, "\" is not a list"));
  }
  return &object[key];
}

absl::StatusOr<Record> ParseMeeting(const Json& meeting) {
  Record record{.dataset = "qmsum", .task = &MeetingTask()};
  PSA_ASSIGN_OR_RETURN(const Json* turns, List(meeting, "meeting_transcripts"));
  std::vector<std::string> lines;
  for (const Json& turn : *turns) {
    PSA_ASSIGN_OR_RETURN(const std::string speaker, Text(turn, "speaker"));
    PSA_ASSIGN_OR_RETURN(const std::string content, Text(turn, "content"));
    lines.push_back(absl::StrCat(speaker, ": ", content));
    record.weight += content.size();
  }
  record.item.document = absl::StrJoin(lines, "\n");

  std::vector<std::string> questions, answers;
  for (const char* key : {"general_query_list", "specific_query_list"}) {
    PSA_ASSIGN_OR_RETURN(const Json* queries, List(meeting, key));
    for (const Json& query : *queries) {
      PSA_ASSIGN_OR_RETURN(questions.emplace_back(), Text(query, "query"));
      PSA_ASSIGN_OR_RETURN(answers.emplace_back(), Text(query, "answer"));
    }
  }
  if (questions.empty()) {
    return absl::InvalidArgumentError(
        "the meeting has no \"general_query_list\" or \"specific_query_list\"");
  }
  record.item.questions = std::move(questions);
  record.item.answers = {answers.front()};
  // One answer is often too short a sample.
  record.item.continuation = absl::StrJoin(answers, " ");
  return record;
}

absl::StatusOr<Record> ParseLongBench(const Json& line,
                                      const std::string& file_stem) {
  Record record{.dataset = file_stem};
  if (Has(line, "dataset")) {
    PSA_ASSIGN_OR_RETURN(record.dataset, Text(line, "dataset"));
  }
  record.task = &LongBenchTask(record.dataset);
  Case& item = record.item;
  PSA_ASSIGN_OR_RETURN(item.document, Text(line, "context"));
  PSA_ASSIGN_OR_RETURN(item.questions.front(), Text(line, "input"));
  PSA_ASSIGN_OR_RETURN(const Json* answers, List(line, "answers"));
  for (const Json& answer : *answers) {
    if (!answer.is_string()) {
      return absl::InvalidArgumentError("\"answers\" must hold only strings");
    }
    item.answers.push_back(answer.get<std::string>());
  }
  if (!item.answers.empty()) item.continuation = item.answers.front();
  return record;
}

absl::StatusOr<Record> ParseLine(absl::string_view line,
                                 const std::string& file_stem) {
  const absl::StatusOr<Json> parsed = ParseJson(line);
  if (!parsed.ok()) {
    return absl::InvalidArgumentError(
        absl::StrCat("not JSON; each line must hold one whole object (",
                     parsed.status().message(), ")"));
  }
  const Json& value = *parsed;
  if (!value.is_object()) {
    return absl::InvalidArgumentError("each line must hold one JSON object");
  }
  const bool is_meeting = value.contains("meeting_transcripts");
  if (!is_meeting && !value.contains("context")) {
    return absl::InvalidArgumentError(
        "has neither QMSum's \"meeting_transcripts\" nor LongBench's "
        "\"context\"");
  }
  PSA_ASSIGN_OR_RETURN(Record record, is_meeting
                                          ? ParseMeeting(value)
                                          : ParseLongBench(value, file_stem));
  if (record.item.document.empty()) {
    return absl::InvalidArgumentError("the document is empty");
  }
  return record;
}

bool IsJsonLines(const std::filesystem::path& path, absl::string_view text) {
  const std::string ending = absl::AsciiStrToLower(path.extension().string());
  if (ending == ".jsonl" || ending == ".ndjson" || ending == ".json") {
    return true;
  }
  text = absl::StripLeadingAsciiWhitespace(text);
  const absl::string_view first = text.substr(0, text.find('\n'));
  return first.front() == '{' && ParseJson(first).ok();
}

std::vector<Dataset> GroupByDataset(std::vector<Record> records) {
  std::ranges::sort(records, [](const Record& a, const Record& b) {
    return a.weight != b.weight ? a.weight > b.weight : a.line < b.line;
  });
  std::vector<Dataset> datasets;
  std::map<std::pair<std::string, const Task*>, size_t> places;
  for (Record& record : records) {
    const auto [place, is_new] =
        places.try_emplace({record.dataset, record.task}, datasets.size());
    if (is_new) datasets.push_back({record.dataset, record.task});
    datasets[place->second].cases.push_back(std::move(record.item));
  }
  return datasets;
}

}  // namespace

absl::StatusOr<std::vector<Dataset>> ParseDatasets(const std::string& path,
                                                   absl::string_view text) {
  if (absl::StripAsciiWhitespace(text).empty()) {
    return absl::InvalidArgumentError(absl::StrCat(path, " is empty"));
  }
  const std::filesystem::path file(path);
  const std::string name = file.filename().string();
  if (!IsJsonLines(file, text)) {
    const Case whole{.source = name,
                     .document = std::string(absl::StripAsciiWhitespace(text))};
    return std::vector<Dataset>{{name, &TextTask(), {whole}}};
  }
  std::vector<Record> records;
  int number = 0;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    ++number;
    if (absl::StripAsciiWhitespace(line).empty()) continue;
    absl::StatusOr<Record> record = ParseLine(line, file.stem().string());
    if (!record.ok()) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, ":", number, ": ", record.status().message()));
    }
    record->line = number;
    record->item.source = absl::StrCat(name, ":", number);
    records.push_back(*std::move(record));
  }
  return GroupByDataset(std::move(records));
}

absl::StatusOr<std::vector<Dataset>> ReadDatasets(
    const std::vector<std::string>& paths, const OnWarning& on_warning) {
  std::vector<Dataset> all;
  std::map<std::string, int> uses;
  for (const std::string& path : paths) {
    PSA_ASSIGN_OR_RETURN(const std::string text,
                         ReadTextFile(path, on_warning));
    PSA_ASSIGN_OR_RETURN(std::vector<Dataset> found, ParseDatasets(path, text));
    for (Dataset& dataset : found) {
      if (const int use = ++uses[dataset.name]; use > 1) {
        absl::StrAppend(&dataset.name, " (", use, ")");
      }
      all.push_back(std::move(dataset));
    }
  }
  return all;
}

}  // namespace psa::bench
