// Tells tests/test_schemas.py which texts a schema's grammar allows, token by
// token, and which of them the validator passes.
//
// It takes a model. Each line of its input is {"schema": S, "texts": [T]}, and
// is answered by {"allowed": [B], "valid": [B]} or {"error": E}.

#include <future>
#include <iostream>
#include <memory>
#include <string>
#include <vector>

#include "base/status_macros.h"
#include "base/text/json.h"
#include "grammar/compiler.h"
#include "grammar/matcher.h"
#include "grammar/schema/rewrite.h"
#include "grammar/schema/validator.h"
#include "model/model.h"

namespace psa::grammar {
namespace {

absl::StatusOr<v1::Grammar> Compile(const Json& given, Compiler& compiler) {
  struct Promise final : Compiler::Waiter {
    void OnCompiled(const Compiler::Result& result) override {
      promise.set_value(result);
    }
    std::promise<Compiler::Result> promise;
  };
  PSA_ASSIGN_OR_RETURN(const Json schema, StrictSchema(given));
  const Json format = {{"type", "json_schema"}, {"json_schema", schema}};
  const auto waiter = std::make_shared<Promise>();
  compiler.Compile(DumpJson({{"type", "structural_tag"}, {"format", format}}),
                   waiter);
  PSA_ASSIGN_OR_RETURN(const auto compiled, waiter->promise.get_future().get());
  v1::Grammar grammar;
  grammar.set_key(compiled->key);
  grammar.set_serialized(compiled->serialized);
  return grammar;
}

bool Allows(Matcher& matcher, const std::vector<int32_t>& tokens) {
  for (const int32_t token : tokens) {
    const auto mask = matcher.NextTokens();
    if (!mask.ok() || ((*mask)[token / 32] >> token % 32 & 1) == 0)
      return false;
    matcher.Accept(token);
  }
  return true;
}

absl::Status Run(const std::string& path) {
  PSA_ASSIGN_OR_RETURN(const auto model, model::Model::Open(path));
  PSA_ASSIGN_OR_RETURN(const auto tokenizer, model->LoadTokenizer());
  const Vocabulary vocabulary(*tokenizer, model->config().vocabulary_size);
  Compiler compiler(vocabulary);
  const auto matchers = MatcherFactory::Create(vocabulary);
  for (std::string line; std::getline(std::cin, line);) {
    PSA_ASSIGN_OR_RETURN(const Json question, ParseJson(line));
    const Json& schema = question["schema"];
    const absl::StatusOr<v1::Grammar> grammar = Compile(schema, compiler);
    Json answer = {{"allowed", Json::array()}, {"valid", Json::array()}};
    if (!grammar.ok()) answer = {{"error", grammar.status().message()}};
    for (const std::string text : grammar.ok() ? question["texts"] : Json()) {
      PSA_ASSIGN_OR_RETURN(std::vector<int32_t> tokens,
                           tokenizer->Encode(text, {.add_bos = false}));
      tokens.push_back(vocabulary.end_tokens().front());
      answer["allowed"].push_back(
          Allows(*matchers->NewMatcher(*grammar), tokens));
      const absl::StatusOr<Json> value = ParseJson(text);
      answer["valid"].push_back(
          value.ok() && !Validator(schema).FindViolation(schema, *value));
    }
    std::cout << DumpJson(answer) << '\n' << std::flush;
  }
  return absl::OkStatus();
}

}  // namespace
}  // namespace psa::grammar

// NOLINTNEXTLINE(bugprone-exception-escape): the test then fails, as it should.
int main(int argc, char** argv) {
  const absl::Status status = psa::grammar::Run(argc == 2 ? argv[1] : "");
  if (!status.ok()) std::cerr << status << '\n';
  return status.ok() ? 0 : 1;
}
