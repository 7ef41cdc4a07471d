// Prints a tiny GGUF model with random weights, for the whole-system tests that
// need thousands of requests and no sense in their replies. An argument is the
// seed.

#include <cstdint>
#include <cstdlib>
#include <iostream>

#include "model/testing/tiny_model.h"

int main(int argc, char** argv) {
  const uint64_t seed = argc > 1 ? std::strtoull(argv[1], nullptr, 10) : 1;
  std::cout << psa::model::ToGguf({.max_context = 32768, .seed = seed}).Bytes()
            << std::flush;
  return std::cout ? 0 : 1;
}
