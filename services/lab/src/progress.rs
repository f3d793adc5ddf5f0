//! The one look of progress bars.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar on standard error that counts to `total`. It is hidden unless that is a terminal.
pub fn progress_bar(total: usize, label: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{msg:21} {bar:32} {human_pos}/{human_len}, {eta} left");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(total as u64).with_style(style).with_message(label.to_owned())
}
