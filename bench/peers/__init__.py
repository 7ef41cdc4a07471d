"""Times llama.cpp and vLLM beside `psa serve`. tools/peers installs them and runs this."""
