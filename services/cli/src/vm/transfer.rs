//! `cloudlet vm push` and `cloudlet vm pull`

use std::{fs::File, io, os::fd::AsFd, path::PathBuf, time::Instant};

use anyhow::{Context, Result};
use cloudlet_core::{
    ByteSize,
    vm_state::{self, StateName},
};
use cloudlet_lab::byte_bar;
use cloudlet_sdk::states::{Cutting, Pulled, Pushed};
use serde_json::json;

use super::{Connection, Contents, explain, is_standard};
use crate::output::{Usage, note, print};

#[derive(clap::Args)]
pub(crate) struct PushArgs {
    #[command(flatten)]
    contents: Contents,

    #[command(flatten)]
    site: Connection,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(crate) struct PullArgs {
    /// The state
    name: StateName,

    /// The file to write, once it is whole; a folder, for all the state's files; or - to stream
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    /// Which of the state's files to pull, if it has several
    #[arg(long, value_name = "NAME")]
    file: Option<String>,

    #[command(flatten)]
    site: Connection,

    /// A token from `cloudlet vm token`, in place of the admin token
    #[arg(long, env = "CLOUDLET_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// Print one JSON object instead of a line
    #[arg(long)]
    json: bool,
}

/// Shows progress until it is dropped.
fn progress(name: &StateName) -> impl Fn(u64, Option<u64>) + use<> {
    let bar = byte_bar(name.as_str());
    move |done, total| {
        total.inspect(|&total| bar.set_length(total));
        bar.set_position(done);
    }
}

pub(super) async fn push(
    PushArgs { contents: Contents { name, files, parent, cut, working_set }, site, json }: PushArgs,
) -> Result<()> {
    let cutting = match cut {
        vm_state::Cutting::Pages => Cutting::Pages,
        vm_state::Cutting::Content => Cutting::Content,
        _ => Cutting::Auto,
    };
    let push = site.open(None)?.push(name.as_str()).cutting(cutting).progress(progress(&name));
    let push = parent.iter().fold(push, |push, parent| push.parent(parent.as_str()));
    let push = working_set.iter().fold(push, |push, record| push.working_set(record));
    let push = files.iter().fold(push, |push, path| match is_standard(path) {
        true => push.reader(name.as_str(), io::stdin()),
        false => push.file(path),
    });
    let began = Instant::now();
    let Pushed { state, added_bytes, .. } = push.await.map_err(explain)?;
    let bytes = state.files.iter().map(|file| file.size).sum();
    if json {
        return print(
            json!({"name": state.name, "bytes": bytes, "added_bytes": added_bytes, "holders": state.holders}),
        );
    }
    let [bytes, added] = [bytes, added_bytes].map(ByteSize::new);
    let time = began.elapsed();
    let holders = state.holders.join(" and ");
    note(format_args!(
        "pushed {name}: {bytes} in {time:.1?}, {added} of it new once compressed; durable on {holders}"
    ));
    Ok(())
}

pub(super) async fn pull(
    PullArgs { name, output, file, site, token_file, json }: PullArgs,
) -> Result<()> {
    if json && is_standard(&output) {
        return Err(Usage::of("--json: the state itself is on standard output"));
    }
    let pull = site.open(token_file.as_deref())?.pull(name.as_str()).progress(progress(&name));
    let pull = file.iter().fold(pull, |pull, file| pull.file(file));
    let began = Instant::now();
    if output.as_os_str().as_encoded_bytes().ends_with(b"/") {
        std::fs::create_dir_all(&output).with_context(|| output.display().to_string())?;
    }
    let pulled = if is_standard(&output) {
        // Unbuffered: the standard library would search every page for line ends.
        pull.to_writer(File::from(io::stdout().as_fd().try_clone_to_owned()?)).await
    } else if output.is_dir() {
        pull.to_folder(&output).await
    } else {
        pull.to_file(&output).await
    };
    let Pulled { bytes, local_bytes, peer_bytes, cloud_bytes, backhaul_bytes, .. } =
        pulled.map_err(explain)?;
    let time = began.elapsed();
    if json {
        return print(json!({
            "name": name.as_str(), "bytes": bytes, "seconds": time.as_secs_f64(), "local_bytes": local_bytes,
            "peer_bytes": peer_bytes, "cloud_bytes": cloud_bytes, "backhaul_bytes": backhaul_bytes,
        }));
    }
    let [bytes, local, peers, cloud, backhaul] =
        [bytes, local_bytes, peer_bytes, cloud_bytes, backhaul_bytes].map(ByteSize::new);
    note(format_args!(
        "pulled {name}: {bytes} in {time:.1?}; {local} from this node, {peers} from peers, {cloud} from the cloud ({backhaul} on the backhaul)"
    ));
    Ok(())
}
