//! What VM states need from the node that they are part of.

use std::{path::PathBuf, sync::Arc};

use crate::{
    Member, Peers,
    consistency::purge::Purges,
    limits::TransferMemory,
    store::FileSpace,
    upstream::{Gateway, Startup},
};

#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) me: Member,
    pub(crate) gateway: Gateway,
    pub(crate) peers: Arc<dyn Peers>,
    /// For its roster of the site's members.
    pub(crate) purges: Arc<Purges>,
    pub(crate) startup: Startup,
    pub(crate) memory: Arc<TransferMemory>,
    pub(crate) space: FileSpace,
    /// Where the packs and the records are kept.
    pub(crate) folder: PathBuf,
}
