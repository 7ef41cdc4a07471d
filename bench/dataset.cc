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
#include "base/text/json_field.h"

namespace psa::bench {
namespace {

// One line of a JSONL file, or one item of a JSON array.
struct Record {
  std::string dataset;
  const Task* task = nullptr;
  Case item;
  // Cases that weigh more come first.
  size_t weight = 0;
  int number = 0;
};

Record ReadMeeting(const JsonField& meeting) {
  Record record{.dataset = "qmsum", .task = &MeetingTask()};
  std::vector<std::string> lines;
  for (const JsonField& turn : meeting["meeting_transcripts"].Items()) {
    const absl::string_view speaker = turn["speaker"].String();
    lines.push_back(absl::StrCat(speaker, ": ", turn["content"].String()));
    record.weight += turn["content"].String().size();
  }
  record.item.document = absl::StrJoin(lines, "\n");

  std::vector<std::string> questions, answers;
  for (const char* key : {"general_query_list", "specific_query_list"}) {
    for (const JsonField& query : meeting[key].Items()) {
      questions.emplace_back(query["query"].String());
      answers.emplace_back(query["answer"].String());
    }
  }
  if (questions.empty()) {
    meeting.Fail(
        absl::InvalidArgumentError("the meeting has no \"general_query_list\" "
                                   "or \"specific_query_list\""));
    return record;
  }
  record.item.questions = std::move(questions);
  record.item.answers = {answers.front()};
  // One answer is often too short a sample.
  record.item.continuation = absl::StrJoin(answers, " ");
  return record;
}

Record ReadLongBench(const JsonField& line, const std::string& file_stem) {
  Record record{.dataset = std::string(line["dataset"].String(file_stem))};
  record.task = &LongBenchTask(record.dataset);
  Case& item = record.item;
  item.document = std::string(line["context"].String());
  item.questions.front() = std::string(line["input"].String());
  for (const JsonField& answer : line["answers"].Items())
    item.answers.emplace_back(answer.String());
  if (!item.answers.empty()) item.continuation = item.answers.front();
  return record;
}

absl::StatusOr<Record> ReadRecord(const JsonField& value,
                                  const std::string& file_stem) {
  const bool is_meeting = value.Has("meeting_transcripts");
  if (!is_meeting && !value.Has("context")) {
    return absl::InvalidArgumentError(
        "has neither QMSum's \"meeting_transcripts\" nor LongBench's "
        "\"context\"");
  }
  Record record =
      is_meeting ? ReadMeeting(value) : ReadLongBench(value, file_stem);
  PSA_RETURN_IF_ERROR(value.status());
  if (record.item.document.empty()) {
    return absl::InvalidArgumentError("the document is empty");
  }
  return record;
}

absl::StatusOr<Record> ParseLine(absl::string_view line,
                                 const std::string& file_stem) {
  const absl::StatusOr<JsonField> parsed = JsonField::Parse(line);
  if (!parsed.ok()) {
    return absl::InvalidArgumentError(
        absl::StrCat("not JSON; each line must hold one whole object (",
                     parsed.status().message(), ")"));
  }
  if (!(*parsed)->is_object())
    return absl::InvalidArgumentError("each line must hold one JSON object");
  return ReadRecord(*parsed, file_stem);
}

enum class Format { kText, kJsonLines, kJsonArray };

// `text` is not blank.
Format FormatOf(const std::filesystem::path& path, absl::string_view text) {
  const std::string ending = absl::AsciiStrToLower(path.extension().string());
  const bool named_json =
      ending == ".jsonl" || ending == ".ndjson" || ending == ".json";
  text = absl::StripLeadingAsciiWhitespace(text);
  if (text.front() == '[') {
    if (ending == ".json") return Format::kJsonArray;
    const absl::StatusOr<Json> whole = ParseJson(text);
    if (whole.ok() && !whole->empty() && whole->front().is_object())
      return Format::kJsonArray;
  }
  const absl::string_view first = text.substr(0, text.find('\n'));
  return named_json || (first.front() == '{' && ParseJson(first).ok())
             ? Format::kJsonLines
             : Format::kText;
}

// Adds a record that `path` has at `place`, such as ":12".
absl::Status AddRecord(absl::StatusOr<Record> record,
                       const std::filesystem::path& path,
                       const std::string& place, std::vector<Record>& records) {
  if (!record.ok()) {
    return absl::InvalidArgumentError(
        absl::StrCat(path.string(), place, ": ", record.status().message()));
  }
  record->number = records.size();
  record->item.source = path.filename().string() + place;
  records.push_back(*std::move(record));
  return absl::OkStatus();
}

absl::StatusOr<std::vector<Record>> ReadLines(const std::filesystem::path& path,
                                              absl::string_view text) {
  std::vector<Record> records;
  int number = 0;
  for (const absl::string_view line : absl::StrSplit(text, '\n')) {
    ++number;
    if (absl::StripAsciiWhitespace(line).empty()) continue;
    PSA_RETURN_IF_ERROR(AddRecord(ParseLine(line, path.stem().string()), path,
                                  absl::StrCat(":", number), records));
  }
  return records;
}

absl::StatusOr<std::vector<Record>> ReadArray(const std::filesystem::path& path,
                                              absl::string_view text) {
  const absl::StatusOr<JsonField> array = JsonField::Parse(text);
  if (!array.ok() || (*array)->empty()) {
    return absl::InvalidArgumentError(absl::StrCat(
        path.string(), ": ",
        array.ok() ? "the array is empty" : array.status().message()));
  }
  std::vector<Record> records;
  for (const JsonField& item : array->Items()) {
    PSA_RETURN_IF_ERROR(AddRecord(
        item->is_object()
            ? ReadRecord(item, path.stem().string())
            : absl::InvalidArgumentError("each item must be a JSON object"),
        path, absl::StrCat("[", records.size(), "]"), records));
  }
  return records;
}

std::vector<Dataset> GroupByDataset(std::vector<Record> records) {
  std::ranges::sort(records, [](const Record& a, const Record& b) {
    return a.weight != b.weight ? a.weight > b.weight : a.number < b.number;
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
  const Format format = FormatOf(file, text);
  if (format == Format::kText) {
    const Case whole{.source = name,
                     .document = std::string(absl::StripAsciiWhitespace(text))};
    return std::vector<Dataset>{{name, &TextTask(), {whole}}};
  }
  PSA_ASSIGN_OR_RETURN(std::vector<Record> records,
                       format == Format::kJsonArray ? ReadArray(file, text)
                                                    : ReadLines(file, text));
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
