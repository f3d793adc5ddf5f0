//! What the commands print, and the status that they end with.

use std::{
    error::Error as _,
    fmt::{self, Display},
    io::{self, Write},
    os::unix::process::ExitStatusExt,
    process::{self, ExitCode},
};

use anyhow::Result;
use clap::error::{ContextKind, ErrorKind};
use serde::Serialize;

/// A mistake in how the command was called, as opposed to a failure in carrying it out.
#[derive(Debug)]
pub(crate) struct Usage(String);

impl Usage {
    pub(crate) fn of(mistake: impl Display) -> anyhow::Error {
        anyhow::Error::msg(Self(mistake.to_string()))
    }
}

impl Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The status of another program, which this one is to end with.
#[derive(Debug)]
pub(crate) struct ExitStatus(u8);

impl ExitStatus {
    /// As a shell does, it takes a signal for 128 more than its number.
    pub(crate) fn pass_on(status: process::ExitStatus) -> Result<()> {
        match status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) {
            0 => Ok(()),
            code => Err(anyhow::Error::msg(Self(code as u8))),
        }
    }
}

impl Display for ExitStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the command ended with status {}", self.0)
    }
}

/// Puts clap's complaint on one line. For help and the version, prints them and exits.
pub(crate) fn explain_usage(error: clap::Error) -> anyhow::Error {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    if let Some((variable, value)) = variable_at_fault(&error) {
        let cause = error.source().map_or("not allowed".into(), ToString::to_string);
        return Usage::of(format!("invalid value {value:?} for {variable}: {cause}"));
    }
    let text = error.to_string();
    let paragraphs =
        text.split("\n\n").filter(|p| !p.starts_with("Usage:") && !p.starts_with("For more"));
    let lines: Vec<_> =
        paragraphs.map(|p| p.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    Usage::of(lines.join("; ").trim_start_matches("error: "))
}

/// clap names the flag even when the bad value came from the flag's variable.
fn variable_at_fault(error: &clap::Error) -> Option<(String, String)> {
    let usage = error.get(ContextKind::InvalidArg)?.to_string();
    let flag = usage.split([' ', '[']).next()?;
    let variable =
        format!("CLOUDLET_{}", flag.strip_prefix("--")?.to_uppercase().replace('-', "_"));
    let given =
        std::env::args_os().any(|arg| arg.to_string_lossy().split('=').next() == Some(flag));
    std::env::var(&variable).ok().filter(|_| !given).map(|value| (variable, value))
}

/// Reports a failure on one line. The status is 0 if done, 1 if failed and 2 for wrong usage.
pub(crate) fn conclude(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if let Some(&ExitStatus(code)) = error.downcast_ref() {
        return code.into();
    }
    // Whoever closed the pipe has all that they wanted.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    note(format_args!("error: {error:#}"));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

/// Prints a line on standard output.
pub(crate) fn print(line: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}

/// Prints a report as a table, or as one JSON object.
pub(crate) fn report(report: &(impl Display + Serialize), json: bool) -> Result<()> {
    if json { print(serde_json::to_string(report)?) } else { print(report) }
}

/// Prints a line on standard error.
pub(crate) fn note(line: impl Display) {
    _ = writeln!(io::stderr(), "{}", printable(line));
}

/// A line may quote users' text, so control characters are spelled out.
fn printable(line: impl Display) -> String {
    let shown =
        |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    line.to_string().chars().map(shown).collect()
}

/// Prints lines that may quote users' text.
pub(crate) fn print_lines(lines: impl IntoIterator<Item = String>) -> Result<()> {
    lines.into_iter().try_for_each(|line| print(printable(line.trim_end())))
}

/// Lines up the columns of `rows`.
pub(crate) fn table(rows: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
    };
    let cell = |(column, text)| format!("{text:0$}  ", width(column).unwrap_or(0).min(80));
    rows.iter().map(|row| row.iter().enumerate().map(cell).collect()).collect()
}

/// A table after an empty line, if it has rows.
pub(crate) fn section(headings: &[&str], rows: Vec<Vec<String>>) -> Vec<String> {
    if rows.is_empty() {
        return Vec::new();
    }
    let headings = headings.iter().map(|&it| it.into()).collect();
    [String::new()].into_iter().chain(table([headings].into_iter().chain(rows))).collect()
}
