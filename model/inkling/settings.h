#ifndef PSA_MODEL_INKLING_SETTINGS_H_
#define PSA_MODEL_INKLING_SETTINGS_H_

#include "base/text/json_field.h"
#include "model/description.h"

namespace psa::model {

// Reads the language model's part of an Inkling 2's config.json, with the names
// that its makers or transformers give the settings. Errors go to `text`.
void ReadInklingSettings(const JsonField& text, ModelDescription& model);

}  // namespace psa::model

#endif  // PSA_MODEL_INKLING_SETTINGS_H_
