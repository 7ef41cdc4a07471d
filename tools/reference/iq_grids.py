"""Writes kernels/weights/iq_grids.h from the `gguf` package. Run tools/lint --fix afterwards."""

from common import REPO
from gguf import quants

TOP = """\
// The codebooks that define GGUF's IQ1 to IQ3 types, which the ggml authors
// designed. tools/reference/iq_grids.py writes this file.
//
// An entry is the magnitudes of 8 weights in 2 bits each, or for IQ3 of 4 in 4
// bits each, the first weight lowest. Each is a rank among the type's few.

#ifndef PSA_KERNELS_WEIGHTS_IQ_GRIDS_H_
#define PSA_KERNELS_WEIGHTS_IQ_GRIDS_H_

#include <cstdint>

namespace psa::kernels {
"""
BOTTOM = "}  // namespace psa::kernels\n\n#endif  // PSA_KERNELS_WEIGHTS_IQ_GRIDS_H_\n"


def table(name: str) -> str:
    kind = getattr(quants, name)
    kind.init_grid()
    rows = kind.grid.reshape(kind.grid_shape).tolist()
    bits = 16 // len(rows[0])
    entries = (sum(kind.grid_map.index(v) << bits * i for i, v in enumerate(row)) for row in rows)
    numbers = ", ".join(map(str, entries))
    return f"inline constexpr uint16_t k{name.title().replace('_', '')}Grid[] = {{{numbers}}};\n"


if __name__ == "__main__":
    tables = map(table, ["IQ1_S", "IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ3_XXS", "IQ3_S"])
    (REPO / "kernels/weights/iq_grids.h").write_text("\n".join([TOP, *tables, BOTTOM]))
