//! Prints the table that is kept in `src/zero_table.bin`. To check that file:
//!
//! ```sh
//! cargo run -p cloudlet-sparse --example zero_table | cmp - cloudlet/sparse/src/zero_table.bin
//! ```

use std::io::{self, Write};

fn main() -> io::Result<()> {
    io::stdout().write_all(&cloudlet_sparse::compute_zero_table())
}
