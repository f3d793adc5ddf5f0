//! `cloudlet vm export`

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use cloudlet_core::{
    ByteSize,
    vm_state::{Export, Part, WorkingSet},
};
use cloudlet_lab::byte_bar;
use cloudlet_sparse::{Extent, Extents};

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
    Args { contents: Contents { name, files, parent, cut, working_set }, to, json }: Args,
) -> Result<()> {
    let open = |path: &PathBuf| open(path).with_context(|| path.display().to_string());
    let opened = files.iter().map(open).collect::<Result<Vec<_>>>()?;
    let read = |path: PathBuf| {
        let source = path.display().to_string();
        read_working_set(&path).with_context(|| source.clone()).map(|set| (set, source))
    };
    let working_set = working_set.map(read).transpose()?;
    let mut export = Export::begin(&to, name.clone(), parent.as_ref())?;
    if let Some((set, source)) = working_set {
        export.set_working_set(set, source);
    }
    let bar = byte_bar(name.as_str());
    if let Some(total) = opened.iter().map(Extents::size).sum() {
        bar.set_length(total);
    }
    for (path, extents) in files.iter().zip(opened) {
        let own_name =
            path.file_name().filter(|_| !is_standard(path)).map(|name| name.to_string_lossy());
        let size = extents.size();
        let part = |extent: Extent| {
            bar.inc(extent.size());
            match extent {
                Extent::Data(bytes) => Part::Data(bytes.into()),
                Extent::Zeros(count) => Part::Zeros(count),
            }
        };
        let parts = extents.map(|extent| extent.map(part));
        export.add_parts(own_name.as_deref().unwrap_or(name.as_str()), size, cut, parts)?;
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

fn open(path: &Path) -> io::Result<Extents> {
    if is_standard(path) { Ok(Extents::of_stream(io::stdin())) } else { Extents::open(path) }
}

fn read_working_set(path: &Path) -> Result<WorkingSet> {
    let mut record = Vec::new();
    File::open(path)?.take(WorkingSet::MAX_RECORD as u64 + 1).read_to_end(&mut record)?;
    Ok(WorkingSet::from_record(&record)?)
}
