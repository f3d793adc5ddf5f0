//! The one look of progress bars.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar on standard error that counts to `total`. It is hidden unless that is a terminal.
pub fn progress_bar(total: usize, label: &str) -> ProgressBar {
    let bar = bar("{human_pos}/{human_len}", label);
    bar.set_length(total as u64);
    bar
}

/// The same for bytes. Its length is set once that is known.
pub fn byte_bar(label: &str) -> ProgressBar {
    bar("{binary_bytes}/{binary_total_bytes}, {binary_bytes_per_sec}", label)
}

fn bar(count: &str, label: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(&format!("{{msg:21}} {{bar:32}} {count}, {{eta}} left"));
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::no_length().with_style(style).with_message(label.to_owned())
}
