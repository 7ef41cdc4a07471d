#include "bench/load/trace.h"

#include <cmath>
#include <random>

namespace psa::bench {

std::vector<Arrival> MakeTrace(const std::vector<int>& documents, int requests,
                               uint64_t seed) {
  // The standard fixes this generator, but not its distributions.
  std::mt19937_64 random(seed);
  std::vector<Arrival> trace(requests);
  double now = 0;
  for (Arrival& arrival : trace) {
    arrival.seconds = now;
    arrival.dataset = random() % documents.size();
    arrival.document = random() % documents[arrival.dataset];
    now -= std::log(((random() >> 12) + 0.5) * 0x1p-52);
  }
  // A short trace would otherwise miss its rate by chance.
  if (requests > 1) {
    const double scale = (requests - 1) / trace.back().seconds;
    for (Arrival& arrival : trace) arrival.seconds *= scale;
  }
  return trace;
}

}  // namespace psa::bench
