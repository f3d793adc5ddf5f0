//! Keeps two pushes that run at the same time from taking one name.
//!
//! A state is in no registry until its copies are made. So before that, a push claims the name at
//! the name's home, which refuses it to pushes with other contents for a while.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    record::StateRecord,
    registry::{MAX_STATES, Registry, name_is_taken},
    site::SiteClient,
    wire::Call,
};
use crate::vm_state::{Fault, error::Result};

/// For how long a push that is making its copies has its name to itself.
const CLAIM_FOR: Duration = Duration::from_secs(30);

pub(super) struct NameClaims {
    site: Arc<SiteClient>,
    registry: Arc<Registry>,
    /// The recent claims on names whose home this node is.
    claims: Mutex<HashMap<String, (StateRecord, Instant)>>,
}

impl NameClaims {
    pub(super) fn new(site: Arc<SiteClient>, registry: Arc<Registry>) -> Self {
        Self { site, registry, claims: Mutex::default() }
    }

    /// Claims the name of `record` at its home. If the home does not answer, the push goes ahead.
    pub(super) async fn claim(&self, record: &StateRecord) -> Result<()> {
        let Some(home) = self.site.home_of(&record.name) else { return self.claim_here(record) };
        match self.site.call(&home, Call::Claim(record.clone())).await {
            Err(error) if error.fault() == Fault::Exists => Err(error),
            _ => Ok(()),
        }
    }

    /// Decides on a claim, as the name's home.
    pub(super) fn claim_here(&self, record: &StateRecord) -> Result<()> {
        let mut claims = self.claims.lock();
        // Once a state is in the registry, its record protects the name and its claim can go.
        claims.retain(|_, (claimed, at)| {
            at.elapsed() < CLAIM_FOR && self.registry.get(claimed.serial()).is_none()
        });
        if self.registry.is_taken(record) {
            return Err(name_is_taken(record));
        }
        if claims.get(&record.name).is_some_and(|(other, _)| !other.has_contents_of(record)) {
            let why = format!(
                "another push of {} is under way, or has failed in the last 30 s",
                record.name
            );
            return Err(Fault::Exists.because(why));
        }
        if claims.len() < MAX_STATES {
            claims.insert(record.name.clone(), (record.clone(), Instant::now()));
        }
        Ok(())
    }
}
