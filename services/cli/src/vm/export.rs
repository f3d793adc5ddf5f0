//! `cloudlet vm export`

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use cloudlet_core::{ByteSize, vm_state::Export};
use cloudlet_lab::byte_bar;

use super::{Contents, is_standard};
use crate::output::{note, print};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    contents: Contents,

    /// The folder, which is made if need be. Nodes name its URL as their --vm-origin
    #[arg(long, value_name = "DIR")]
    to: PathBuf,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(
    Args { contents: Contents { name, files, parent, cut }, to, json }: Args,
) -> Result<()> {
    let open = |path: &PathBuf| open(path).with_context(|| path.display().to_string());
    let opened = files.iter().map(open).collect::<Result<Vec<_>>>()?;
    let mut export = Export::begin(&to, name.clone(), parent.as_ref())?;
    let bar = byte_bar(name.as_str());
    if let Some(total) = opened.iter().map(|(_, size)| *size).sum() {
        bar.set_length(total);
    }
    for (path, (file, size)) in files.iter().zip(opened) {
        let own_name =
            path.file_name().filter(|_| !is_standard(path)).map(|name| name.to_string_lossy());
        export.add_file(
            own_name.as_deref().unwrap_or(name.as_str()),
            size,
            cut,
            bar.wrap_read(file),
        )?;
    }
    let exported = export.finish()?;
    bar.finish_and_clear();
    if json {
        return print(serde_json::to_string(&exported)?);
    }
    let [bytes, added] = [exported.bytes, exported.added_bytes].map(ByteSize::new);
    note(format_args!("exported {name}: {bytes}, for which {} grew by {added}", to.display()));
    Ok(())
}

fn open(path: &Path) -> Result<(Box<dyn Read>, Option<u64>)> {
    if is_standard(path) {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let found = file.metadata()?;
    ensure!(!found.is_dir(), "is a directory");
    Ok((Box::new(file), found.is_file().then_some(found.len())))
}
