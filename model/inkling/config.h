#ifndef PSA_MODEL_INKLING_CONFIG_H_
#define PSA_MODEL_INKLING_CONFIG_H_

namespace psa::model {

// The stored layers [start, end) run `passes` times, with new KV each time.
struct LayerLoop {
  int length() const { return end - start; }
  bool Contains(int stored) const { return stored >= start && stored < end; }
  // How many more layers run than are stored.
  int repeats() const { return (passes - 1) * length(); }

  // These take a layer's place in the order in which they run. A layer outside
  // the loop is in pass 0.
  int PassOf(int layer) const {
    return layer < end || layer >= end + repeats() ? 0
                                                   : (layer - start) / length();
  }
  int StoredLayerOf(int layer) const {
    return layer >= end + repeats() ? layer - repeats()
                                    : layer - PassOf(layer) * length();
  }
  // Where a stored layer runs first.
  int FirstRunOf(int stored) const {
    return stored < end ? stored : stored + repeats();
  }

  int start = 0;
  int end = 0;
  int passes = 1;
};

// What Inkling 2 adds to attention and experts.
//
// Its layers form blocks, each with a residual stream of its own. The input of
// half a layer is a mix of the earlier blocks' streams and the current one, by
// softmax over depth ("attention residuals"). In a loop, each later pass starts
// afresh, and gates in messages that are mixed from the pass before.
//
// Keys, values and the output of each half pass through short convolutions over
// time. A bias by distance stands in for RoPE, and each token has its own
// attention sinks.
struct InklingConfig {
  int block_layers = 0;
  // The tokens that a convolution covers.
  int conv_size = 0;
  // A query head has so many relative states, which weigh as many learned
  // biases for each distance.
  int relative_size = 0;
  // The distances that have a bias in a full-attention layer. In a sliding one,
  // the window's have.
  int relative_extent = 0;
  int sliding_extent = 0;
  // The greatest lengths of a query or a key, and of the relative states.
  float query_key_clip = 0;
  float relative_clip = 0;
  // Full attention multiplies its scores by
  //   1 + log_scale * log(max(1, (position + 1) / log_scale_floor)).
  float log_scale = 0;
  int log_scale_floor = 0;
  LayerLoop loop;
  // The inner size of a message's gates.
  int gate_rank = 0;
};

}  // namespace psa::model

#endif  // PSA_MODEL_INKLING_CONFIG_H_
